"""Selectors, against an evaluator that never sees their text."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from quadpeer import InvalidInput, limits
from quadpeer.query.filters import Filter
from scripts.measure import fuzz_targets

keys = st.sampled_from(["role", "zone", "in", "notin", "k8s.io/name", "größe"])
values = st.sampled_from(["a", "b", "in", "eu-west-1", "1.5", "ø"])
spaces = st.sampled_from(["", " ", "  ", "\t"])


@st.composite
def requirements(draw):
    """One as text, and what it means."""
    key, value = draw(keys), draw(values | st.just(""))
    some = draw(st.lists(values, min_size=1, max_size=3))
    gap = draw(spaces)
    listed = f"{gap}({gap}{f'{gap},{gap}'.join(some)}{gap})"
    return draw(
        st.sampled_from(
            [
                (key, lambda tags: key in tags),
                (f"!{gap}{key}", lambda tags: key not in tags),
                (f"{key}{gap}={gap}{value}", lambda tags: key in tags and tags[key] == value),
                (f"{key}=={gap}{value}", lambda tags: key in tags and tags[key] == value),
                (f"{key}{gap}!={value}", lambda tags: key not in tags or tags[key] != value),
                (f"{key} in{listed}", lambda tags: key in tags and tags[key] in some),
                (f"{key} notin{listed}", lambda tags: key not in tags or tags[key] not in some),
            ]
        )
    )


@given(st.lists(requirements(), max_size=4), st.dictionaries(keys, values | st.just("")), spaces)
def test_a_selector_means_what_its_parts_mean(parts, tags, gap):
    selector = gap + f"{gap},{gap}".join(text for text, _ in parts)
    admitted = Filter.of({"where": selector}).admits("peer", tags, {}, was_asked=False)
    assert admitted == all(holds(tags) for _, holds in parts)


@pytest.mark.parametrize(
    ("selector", "passing"),
    [
        ("cores>4", ["5", "+8", "010", "16"]),
        ("cores > 4, cores < 16", ["5", "+8", "010"]),
        ("cores<5", ["-2", "4"]),
        ("cores<-1", ["-2"]),
    ],
)
def test_only_whole_numbers_compare_and_as_numbers(selector, passing):
    wanted = Filter.of({"where": selector})
    values = "-2", "4", "5", "+8", "010", "16", "", "many", "8.0", " 8", "1_0", "८", str(2**63)
    assert [v for v in values if wanted.admits("p", {"cores": v}, {}, was_asked=False)] == passing
    assert not wanted.admits("p", {}, {}, was_asked=False)


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        ("role=cache,", "a tag's key after 'role=cache,', but has its end"),
        ("=cache", "a tag's key at its start, but has '=' at character 1"),
        ("role cache", "after 'role', but has 'cache' at character 6"),
        ("role=a=b", "a comma after 'role=a', but has '=' at character 7"),
        ("zone in a", "needs ( after 'zone in', but has 'a' at character 9"),
        ("zone in (a,b", "a comma or ) after 'zone in (a,b', but has its end"),
        ("zone in ()", "a value after 'zone in ('"),
        ("!gpu=1", "a comma after '!gpu'"),
        ("cores>=4", "a whole number after 'cores>', but has '=' at character 7"),
        ("cores<4.5", "a whole number after 'cores<', but has '4.5'"),
        ("cores>", "a whole number after 'cores>', but has its end"),
        (f"cores>{2**63}", "a whole number"),
        ("!cores>4", "a comma after '!cores'"),
        ("a=1 && b=2", "has '&' at character 5"),
        ("role='cache'", "at character 6"),
        ("a\x1b[2J", "control character"),
        ("a," * limits.SELECTOR_BYTES, f"the limit is {limits.SELECTOR_BYTES}"),
        (7, "must be text"),
    ],
)
def test_a_mistake_is_pointed_at(selector, message):
    with pytest.raises(InvalidInput) as refusal:
        Filter.of({"where": selector})
    assert message in str(refusal.value)


@given(st.text("ab=!<>1-(), in\té", max_size=20))
def test_any_text_is_read_or_refused(text):
    assert fuzz_targets.selectors(text.encode()) is None
