import pytest

from lidartools.errors import UsageError
from lidartools.raster.products import parse_products


def test_lists_multiply_and_repeats_count_once():
    products = parse_products(["elevation, width:first,last:mean,p95", "width:last:mean"])
    assert len(products) == 8
    assert str(products[-1]) == "width:last:p95"


def test_paper_is_ninety_products():
    assert len(parse_products(["paper"])) == 90


@pytest.mark.parametrize(
    "text",
    [
        "elevation",
        "a:all",
        "a:all:max:x",
        "a:frist:max",
        "a:all:p101",
        "a:all:",
        "a:all:sample_skew",
    ],
)
def test_a_mistyped_product_is_named(text):
    with pytest.raises(UsageError, match=text):
        parse_products([text])
