import math

import pytest

from uqlib.words import amount, examples, number, percent


@pytest.mark.parametrize(
    ("names", "text"),
    [
        ("", ""),
        ("a", "a"),
        ("ab", "a and b"),
        ("abc", "a, b and c"),
        ("abcde", "5 nodes, such as a, b and c"),
    ],
)
def test_a_list_reads_as_a_sentence(names, text):
    assert examples(names, "nodes", most=3) == text


@pytest.mark.parametrize(
    ("value", "text"),
    [(1234567, "1,230,000"), (99.96, "100"), (0.012345, "0.0123"), (-0.0, "0"), (math.nan, "–")],
)
def test_a_number_has_three_digits(value, text):
    assert number(value) == text
    assert amount(value, "") == text
    assert amount(value, "m3") == (text if math.isnan(value) else f"{text} m3")


def test_no_share_is_rounded_to_certainty():
    shares = [0, 0.001, 0.5, 0.999, 1]
    assert list(map(percent, shares)) == ["0%", "under 1%", "50%", "over 99%", "100%"]
