import pytest
from PIL import Image
from torch.utils.data import ConcatDataset, Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

from byzantine_sim.data import SOURCES
from byzantine_sim.data.dataset import DataError, Request


@pytest.fixture
def folder(tmp_path):
    """An ImageFolder with two images of each class."""

    def make(classes, **options):
        root = tmp_path / classes.replace(" ", "-")
        for name in classes.split():
            (root / name).mkdir(parents=True, exist_ok=True)
            for number in range(2):
                Image.new("L", (2, 2), number).save(root / name / f"{number}.png")
        return ImageFolder(root, ToTensor(), **options)

    return make


def load(**datasets):
    return SOURCES["torch-dataset"](**datasets).load(Request(as_given=True))


def test_a_folder_that_lacks_a_class_is_refused_wherever_it_stands(folder):
    whole, part = folder("ant bee cat"), folder("ant cat")
    for datasets in [
        {"train": whole, "test": part},
        {"train": whole, "test": Subset(Subset(part, [3, 0]), [0])},
        {"train": ConcatDataset([whole, Subset(part, [-1])])},
        {"clients": {"a": whole, "b": part}, "lazy": True},
        {"clients": [{"train": whole, "test": part}]},
    ]:
        message = r"cat is both 2 and 1.*ant = 0, bee = 1, cat = 2.*ant = 0, cat = 1.*allow_empty"
        with pytest.raises(DataError, match=message):
            load(**datasets)


def test_clients_whose_different_classes_share_a_number_are_refused(folder):
    with pytest.raises(DataError, match="0 is both ant and cat"):
        load(clients=[folder("ant bee"), folder("cat dog")])


def test_folders_whose_samples_have_the_right_labels_are_read(folder):
    whole = folder("ant bee cat")
    for test, labels in [
        (folder("ant bee"), [0, 0, 1, 1]),
        (folder("Ant Bee Cat"), [0, 0, 1, 1, 2, 2]),
        (Subset(folder("ant cat"), [0, 1]), [0, 0]),
        (folder("ant cat", target_transform=[0, 2].__getitem__), [0, 0, 2, 2]),
    ]:
        data = load(train=whole, test=test)
        assert (data.test.y.tolist(), data.note) == (labels, "")


def test_an_empty_subfolder_mends_the_numbering(folder):
    (folder("ant cat").root / "bee").mkdir()
    data = load(train=folder("ant bee cat"), test=folder("ant cat", allow_empty=True))
    assert data.test.y.tolist() == [0, 0, 2, 2]


def test_a_test_folder_with_other_names_throughout_gets_a_note(folder):
    note = load(train=folder("ant bee"), test=folder("ants bees")).note
    assert "matched by number" in note
    assert "ants = 0, bees = 1" in note
