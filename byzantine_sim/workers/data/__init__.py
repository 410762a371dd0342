"""Sources of data: public image sets, the user's files, and live Python objects."""

from byzantine_sim.workers.data.arrays import Arrays, Npz
from byzantine_sim.workers.data.dataset import (
    DataError,
    Dataset,
    DataUnavailableError,
    Request,
    Samples,
)
from byzantine_sim.workers.data.images import Cifar10, FashionMnist, Mnist
from byzantine_sim.workers.data.source import Source
from byzantine_sim.workers.data.tables.csv_source import Csv
from byzantine_sim.workers.data.tables.frame_source import Frame
from byzantine_sim.workers.data.tables.libsvm_source import Libsvm
from byzantine_sim.workers.data.tables.parquet_source import Parquet
from byzantine_sim.workers.data.text import decode_text
from byzantine_sim.workers.data.torch_dataset import TorchDataset

SOURCES: dict[str, type] = {
    "mnist": Mnist,
    "fashion-mnist": FashionMnist,
    "cifar10": Cifar10,
    "csv": Csv,
    "parquet": Parquet,
    "libsvm": Libsvm,
    "npz": Npz,
    "arrays": Arrays,
    "frame": Frame,
    "torch-dataset": TorchDataset,
}

__all__ = [
    "SOURCES",
    "DataError",
    "DataUnavailableError",
    "Dataset",
    "Request",
    "Samples",
    "Source",
    "decode_text",
]
