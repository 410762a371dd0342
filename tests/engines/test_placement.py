from byzantine_sim.engines.placement import Placement


def test_rays_own_resources_get_their_options_and_the_rest_stay_custom():
    resources = {"CPU": 2.0, "GPU": 0.5, "memory": 1e9, "tpu": 1.0}
    expected = {"num_cpus": 2, "num_gpus": 0.5, "memory": 1e9, "resources": {"tpu": 1}}
    placement = Placement("node", resources)
    assert placement.options() == placement.options() == expected
