"""The fuzzer's targets, on their samples and on seeded damage to them."""

from random import Random

import pytest

from quadpeer.sites.files import parse_site_list
from scripts.measure.fuzz_sites import TARGETS
from scripts.measure.site_samples import WRITERS, made_up


@pytest.mark.parametrize("kind", WRITERS)
def test_each_sample_gives_the_sites_that_it_was_made_from(kind):
    sites = made_up(5)
    places = parse_site_list(WRITERS[kind](sites)).places
    assert [(name, *position) for name, position, _ in places] == [
        (name, pytest.approx(lat, abs=1e-5), pytest.approx(lon, abs=1e-5))
        for name, lat, lon in sites
    ]


@pytest.mark.parametrize("name", TARGETS)
def test_damage_gives_valid_sites_or_a_clean_error(name):
    target, samples = TARGETS[name]
    rng = Random(name)  # the seed is the test's name
    for _ in range(3 if name == "site-sheets" else 60):
        data, other = bytearray(rng.choice(samples)), rng.choice(samples)
        start, source = rng.randrange(len(data)), rng.randrange(len(other))
        data[start : start + rng.randrange(6)] = other[source : source + rng.randrange(6)]
        target(bytes(data))
