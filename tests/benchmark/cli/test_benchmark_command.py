"""``harq-gym benchmark``."""

import pytest

pytestmark = pytest.mark.usefixtures("empty_folder")


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (("benchmark", "quik"), "Did you mean 'quick'"),
        (("benchmark", "--workers", 0), "workers must"),
    ],
)
def test_a_mistake_is_one_line(refusal, args, cause):
    assert cause in refusal(*args)
