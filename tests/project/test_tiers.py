"""The lists of the quick run name tests that exist."""

import re

import pytest
import tiers


@pytest.mark.parametrize("tier", tiers.LISTS)
def test_each_entry_names_a_test(tier):
    stale = []
    for file, entries in tiers.LISTS[tier].items():
        path = tiers.TESTS / file
        names = (
            re.findall(r"^def (test_\w+)", path.read_text("utf-8"), re.M) if path.exists() else []
        )
        for entry in entries:
            if not any(f"{name}[".startswith(entry[: len(name) + 1]) for name in names):
                stale.append(f"{file}::{entry}")
    assert not stale, "Rename or remove these in tests/tiers.toml."
