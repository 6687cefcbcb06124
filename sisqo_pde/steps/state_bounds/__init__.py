"""Steps under bounds on the state: by interior points, or by a dense QP where controls are few."""
