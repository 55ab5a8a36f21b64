"""Speed and memory, as ratios measured side by side."""

import argparse

from benchmarks import drawing, learning, peers, scale, visit_speed
from benchmarks import monte_carlo as mc

PARTS = {
    fn.__name__: fn
    for fn in (
        visit_speed.by_hand,
        visit_speed.growth,
        visit_speed.lmtp,
        visit_speed.million,
        peers.one_estimate,
        peers.identification,
        scale.many_rows,
        scale.sampling,
        scale.exact_grid,
        scale.many_vertices,
        drawing.graph_over_time,
        scale.learners,
        scale.cluster,
        learning.adjustment,
        learning.many_covariates,
        learning.long_cohort,
        learning.many_visits,
        learning.nested_fit,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    chosen = parser.parse_args().only
    mc.header("Task", "pyroverma", "Against", "Ratio")
    for name in chosen:
        PARTS[name]()


if __name__ == "__main__":
    main()
