"""The attacks by name."""

from byzantine_sim.link import blind, directed, stealthy, targeted
from byzantine_sim.link.adaptive import Adaptive
from byzantine_sim.link.best_response import BestResponse
from byzantine_sim.link.interception import Attack
from byzantine_sim.link.push import Push
from byzantine_sim.link.sideways import Sideways

ATTACKS: dict[str, type[Attack]] = {
    "away": directed.Away,
    "outward": directed.Outward,
    "reverse": directed.Reverse,
    "shift-back": directed.ShiftBack,
    "label-flip": directed.LabelFlip,
    "ipm": stealthy.InnerProduct,
    "alie": stealthy.LittleIsEnough,
    "min-max": stealthy.MinMax,
    "min-sum": stealthy.MinSum,
    "fang": stealthy.Fang,
    "fang-krum": stealthy.FangKrum,
    "mimic": stealthy.Mimic,
    "rop": stealthy.RelocatedOrthogonal,
    "sign-flip": blind.SignFlip,
    "constant": blind.Constant,
    "gaussian": blind.Gaussian,
    "bit-flip": blind.BitFlip,
    "replay": blind.Replay,
    "drop": blind.Drop,
    "hold": blind.Hold,
    "push": Push,
    "sideways": Sideways,
    "best-response": BestResponse,
    "adaptive": Adaptive,
    "badnets": targeted.BadNets,
    "dba": targeted.Distributed,
    "model-replacement": targeted.ModelReplacement,
    "neurotoxin": targeted.Neurotoxin,
    "targeted-flip": targeted.TargetedFlip,
}
