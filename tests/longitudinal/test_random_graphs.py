import pytest

from tests.longitudinal.random_cohorts import RandomCohort


@pytest.mark.filterwarnings("ignore::pyroverma.errors.PositivityWarning")
@pytest.mark.parametrize("seed", range(5))
def test_a_random_policy_on_a_random_graph_is_that_of_intervening(seed):
    assert max(map(abs, RandomCohort.of(seed).errors(8000))) < 3.5
