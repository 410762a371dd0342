"""Sources of data: public image sets, the user's files, and live Python objects."""

from byzantine_sim.data.arrays import Arrays, Npz
from byzantine_sim.data.images import Cifar10, FashionMnist, Mnist
from byzantine_sim.data.leaf_source import Leaf
from byzantine_sim.data.tables.arff_source import Arff
from byzantine_sim.data.tables.csv_source import Csv
from byzantine_sim.data.tables.frame_source import Frame
from byzantine_sim.data.tables.libsvm_source import Libsvm
from byzantine_sim.data.tables.parquet_source import Parquet
from byzantine_sim.data.torch_dataset import TorchDataset

SOURCES: dict[str, type] = {
    "mnist": Mnist,
    "fashion-mnist": FashionMnist,
    "cifar10": Cifar10,
    "csv": Csv,
    "parquet": Parquet,
    "arff": Arff,
    "libsvm": Libsvm,
    "leaf": Leaf,
    "npz": Npz,
    "arrays": Arrays,
    "frame": Frame,
    "torch-dataset": TorchDataset,
}
