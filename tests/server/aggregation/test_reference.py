import json

import numpy as np

import byzantine_sim as bs


def test_rules_match_byzfl_flower_and_scipy(shared):
    cases = json.loads((shared / "reference" / "aggregation.json").read_text())
    assert cases
    for case in cases:
        for entry in case["results"]:
            np.testing.assert_allclose(
                bs.aggregate(entry["rule"], case["messages"], case["f"]),
                entry["expected"],
                rtol=0,
                atol=entry.get("tolerance", 1e-9),
                err_msg=f"{entry['rule']} against {entry['source']}",
            )
