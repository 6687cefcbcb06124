"""From UFL forms to the model and metric that the optimizer works on."""
