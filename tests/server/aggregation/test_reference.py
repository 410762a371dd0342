import json

import numpy as np


def test_rules_match_byzfl_flower_and_scipy(shared, run):
    cases = json.loads((shared / "reference" / "aggregation.json").read_text())
    assert cases
    for case in cases:
        for entry in case["results"]:
            np.testing.assert_allclose(
                run(entry["rule"], case["messages"], case["f"]).vector,
                entry["expected"],
                rtol=0,
                atol=entry.get("tolerance", 1e-9),
                err_msg=f"{entry['rule']} against {entry['source']}",
            )
