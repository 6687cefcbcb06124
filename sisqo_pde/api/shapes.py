"""Gives the model of a problem with a Shape its guard."""

from contextlib import suppress

from sisqo_pde.driver.shape_guard import ShapeGuard
from sisqo_pde.fem.input_values import InputValues
from sisqo_pde.linalg.breakdown import Breakdown
from sisqo_pde.models.interface import RunModel
from sisqo_pde.models.stationary import StationaryModel
from sisqo_pde.models.time.model import TransientModel
from sisqo_pde.models.time.on_controls import SweptModel
from sisqo_pde.process.groups import Team
from sisqo_pde.sampling.batches import Batch, drawn
from sisqo_pde.uncertainty.model import RandomModel
from sisqo_pde.uncertainty.nominal import Nominal
from sisqo_pde.uncertainty.shared_state import RiskModel

_SAMPLES = 4  # that give the objective its scale. Their mean could be no load at all


def add_shape_guard(model: RunModel, team: Team, seed: int) -> None:
    pde: object = model
    terms: list[tuple[InputValues, Batch | None]] = []
    passes = None
    if isinstance(model, RandomModel | RiskModel):
        pde, passes = model.nominal.inner, model.objective.passes
        terms = [(setting, None) for setting in _settings(model.nominal, seed)]
    assert isinstance(pde, StationaryModel | TransientModel | SweptModel)
    barrier = pde.line.forms.barrier if isinstance(pde, SweptModel) else pde.forms.barrier
    assert barrier
    if not terms:
        batch = None if pde.source is None else drawn(pde.comm, pde.source, seed, 0, _SAMPLES)
        terms = [(pde.setting, batch)]

    forget = passes.forget if passes else lambda: None
    guard = ShapeGuard(barrier, pde, terms, model.controls.entries, team, forget)
    model.relaxations = [*model.relaxations, guard]


def _settings(nominal: Nominal, seed: int) -> list[InputValues]:
    batch, settings = drawn(nominal.problem.comm, nominal.source, seed, 0, _SAMPLES), []
    with suppress(Breakdown):  # a stream may be shorter
        for values, _ in nominal.slots.read(batch):
            inputs = zip(nominal.slots.terminals, values, strict=True)
            copies = {terminal: value.copy() for terminal, value in inputs}
            settings.append(InputValues(copies, nominal.inner.setting))
    return settings
