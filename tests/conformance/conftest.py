import pytest


def pytest_collection_modifyitems(items):
    """One kind has a dummy that stays at 1 beside a discounted level. That is warned of, and must still be right."""
    for item in items:
        if "discounts and a late dummy" in item.name:
            item.add_marker(pytest.mark.filterwarnings("ignore:The discount of level is inflated"))
