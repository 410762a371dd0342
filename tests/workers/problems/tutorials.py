"""Ten training jobs after PyTorch's and torchvision's tutorials, shrunk and on synthetic data.

Call ``torch.manual_seed(0)``, then one of ``CASES``; ``plain_loop`` and ``plain_scores`` say what
plain PyTorch makes of the result. A case has one worker only where a BatchNorm is in training mode.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from PIL import Image
from torch import nn
from torch.nn import functional
from torch.nn.utils import prune, rnn
from torch.utils.data import Dataset, TensorDataset, default_collate, random_split
from torchvision import models, transforms
from torchvision.models._utils import IntermediateLayerGetter
from torchvision.models.googlenet import BasicConv2d, Inception, InceptionAux
from torchvision.models.resnet import BasicBlock
from torchvision.models.segmentation.fcn import FCN, FCNHead
from torchvision.transforms import v2

PAD, BEGIN, END = 1, 2, 3  # special tokens; words start at 4
VOID = 255  # the label of a pixel that does not count


def top_one(outputs, targets):
    return (outputs.argmax(1) == targets).double().mean().item()


@dataclass
class Case:
    model: nn.Module
    train: Dataset
    loss: Callable
    collate: Callable | None = None
    test: Dataset | None = None
    workers: int = 3
    gamma: float = 0.1
    rounds: int = 10
    accuracy: Callable | None = top_one  # (outputs, targets) -> the fraction that is right
    repeatable: bool = True  # False where training draws random numbers


def whole_batch(case, dataset):
    """Read a dataset afresh and run it as one batch. Return the loss, outputs and targets."""
    samples = [dataset[index] for index in range(len(dataset))]
    inputs, targets = (case.collate or default_collate)(samples)
    if isinstance(inputs, torch.Tensor):
        inputs = (inputs,)
    outputs = case.model(**inputs) if isinstance(inputs, dict) else case.model(*inputs)
    extra = {"model": case.model} if "model" in inspect.signature(case.loss).parameters else {}
    return case.loss(outputs, targets, **extra), outputs, targets


def plain_loop(case):
    """Train ``case.model`` in place by full-batch gradient descent."""
    sgd = torch.optim.SGD(case.model.parameters(), lr=case.gamma)
    for _ in range(case.rounds):
        loss, _, _ = whole_batch(case, case.train)
        sgd.zero_grad()
        loss.backward()
        sgd.step()


def plain_scores(case, dataset):
    """Score ``case.model`` in eval mode on one batch, and give each module its mode back."""
    modes = {module: module.training for module in case.model.modules()}
    case.model.eval()
    with torch.no_grad():
        loss, outputs, targets = whole_batch(case, dataset)
    for module, training in modes.items():
        module.training = training
    accuracy = case.accuracy(outputs, targets) if case.accuracy else None
    return {"loss": loss.item(), "accuracy": accuracy}


class Samples(Dataset):
    """Pairs held in a list, whose inputs pass through a transform whenever they are read."""

    def __init__(self, pairs, transform=None):
        self.pairs = list(pairs)
        self.transform = transform

    def __len__(self):
        return len(self.pairs)

    def __getitem__(self, index):
        inputs, target = self.pairs[index]
        return (self.transform(inputs) if self.transform else inputs), target


def draw(low, high):
    return int(torch.randint(low, high, ()))


def stripes(count, classes, size, channels=3):
    """Pairs of a noisy PIL image and an int, which is told by the number of its stripes."""
    pairs = []
    for index in range(count):
        label = index % classes
        wave = torch.linspace(0, 2 * math.pi * (label + 1), size).sin().view(size, 1, 1)
        pixels = (128 + 70 * wave + 30 * torch.randn(size, size, channels)).clamp(0, 255)
        pairs.append((Image.fromarray(pixels.byte().squeeze(2).numpy()), label))
    return pairs


def imagenet_scaling():
    return transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])


class NameReader(nn.Module):
    def __init__(self, letters, width, languages):
        super().__init__()
        self.cell = nn.RNN(letters, width)
        self.verdict = nn.Linear(width, languages)

    def forward(self, names):
        _, last = self.cell(names)
        return self.verdict(last[0]).log_softmax(1)


def pack_names(samples):
    names, languages = zip(*samples, strict=True)
    packed = rnn.pack_sequence([name.squeeze(1) for name in names], enforce_sorted=False)
    return {"names": packed}, torch.cat(languages)


def surname_rnn():
    """Tutorial "Classifying Names with a Character-Level RNN".

    A name is one-hot, of shape (letters, 1, alphabet), and its label has shape (1,). The tutorial
    feeds names one by one; here a batch of them is a PackedSequence.
    """
    pairs = []
    for index in range(62):
        language = index % 4
        letters = 2 * language + torch.randint(5, (draw(1, 10), 1))
        pairs.append((functional.one_hot(letters, 11).float(), torch.tensor([language])))
    train, test = random_split(Samples(pairs), [0.85, 0.15])
    return Case(NameReader(11, 12, 4), train, nn.NLLLoss(), pack_names, test, gamma=0.3, rounds=30)


class Translator(nn.Module):
    def __init__(self, words, width):
        super().__init__()
        self.source_words = nn.Embedding(words, width)
        self.target_words = nn.Embedding(words, width)
        self.core = nn.Transformer(width, 2, 1, 1, dim_feedforward=16, dropout=0.0)
        self.readout = nn.Linear(width, words)
        angles = torch.outer(torch.arange(40.0), 1e4 ** (-torch.arange(0, width, 2) / width))
        self.register_buffer("places", torch.stack([angles.sin(), angles.cos()], 2).view(40, 1, -1))
        for weight in self.parameters():
            if weight.ndim > 1:
                nn.init.xavier_uniform_(weight)

    def embed(self, table, tokens):
        return table(tokens) * table.embedding_dim**0.5 + self.places[: len(tokens)]

    def forward(self, source, prefix, source_mask, future, source_padding, prefix_padding):
        states = self.core(
            self.embed(self.source_words, source),
            self.embed(self.target_words, prefix),
            src_mask=source_mask,
            tgt_mask=future,
            src_key_padding_mask=source_padding,
            tgt_key_padding_mask=prefix_padding,
            memory_key_padding_mask=source_padding,
        )
        return self.readout(states)


def pad_sentences(samples):
    source, target = (
        rnn.pad_sequence(list(side), padding_value=PAD) for side in zip(*samples, strict=True)
    )
    prefix = target[:-1]
    nothing = torch.zeros(len(source), len(source), dtype=torch.bool)
    future = torch.ones(len(prefix), len(prefix), dtype=torch.bool).triu(1)
    return (source, prefix, nothing, future, source.T == PAD, prefix.T == PAD), target[1:]


def token_loss(logits, tokens):
    return functional.cross_entropy(logits.flatten(0, 1), tokens.flatten(), ignore_index=PAD)


def token_accuracy(logits, tokens):
    return (logits.argmax(2) == tokens)[tokens != PAD].double().mean().item()


def translation_transformer():
    """Tutorial "Language Translation with nn.Transformer and torchtext".

    Time comes first in the tokens and logits, the batch first in the padding masks, and the
    attention masks have no batch axis. The loss is a mean over unpadded tokens, so a shard's true
    weight is not its number of sentences.
    """

    def sentence(words):
        return torch.tensor([BEGIN, *words, END])

    def corpus(count):
        texts = [torch.randint(4, 14, (draw(2, 9),)).tolist() for _ in range(count)]
        return Samples((sentence(text), sentence(w for w in text[::-1] if w % 5)) for text in texts)

    train, test = corpus(26), corpus(300)
    return Case(Translator(14, 8), train, token_loss, pad_sentences, test, accuracy=token_accuracy)


class TopicModel(nn.Module):
    def __init__(self, words, width, topics):
        super().__init__()
        self.bag = nn.EmbeddingBag(words, width, sparse=True)
        self.topics = nn.Linear(width, topics)
        nn.init.uniform_(self.bag.weight, -0.5, 0.5)

    def forward(self, tokens, starts):
        return self.topics(self.bag(tokens, starts))


def join_articles(samples):
    tokens, starts = [], []
    for article, _ in samples:
        starts.append(len(tokens))
        tokens += article.tolist()
    topics = torch.tensor([topic - 1 for _, topic in samples])
    return (torch.tensor(tokens), torch.tensor(starts)), topics


def news_embedding_bag():
    """Tutorial "Text classification with the torchtext library".

    A batch is one flat row of tokens with offsets, the gradient is sparse, and the data counts
    its topics from 1, which the collate function mends.
    """
    topics = [1 + index % 4 for index in range(80)]
    articles = Samples((8 * topic + torch.randint(20, (draw(3, 15),)), topic) for topic in topics)
    train, test = random_split(articles, [67, 13])
    return Case(TopicModel(60, 8, 4), train, nn.CrossEntropyLoss(), join_articles, test, gamma=4.0)


class WaveForecaster(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.cells = nn.ModuleList([nn.LSTMCell(1, width), nn.LSTMCell(width, width)])
        self.level = nn.Linear(width, 1)

    def forward(self, waves):
        rest = torch.zeros(len(waves), self.level.in_features, dtype=torch.double)
        lower = upper = (rest, rest)
        forecasts = []
        for value in waves.split(1, dim=1):
            lower = self.cells[0](value, lower)
            upper = self.cells[1](lower[0], upper)
            forecasts.append(self.level(upper[0]))
        return torch.cat(forecasts, dim=1)


def sine_wave_lstm():
    """pytorch/examples, time_sequence_prediction: two LSTM cells unrolled by hand, in float64."""
    waves = ((torch.arange(17) + torch.randint(-12, 12, (23, 1))).double() / 3).sin()
    test, train = (TensorDataset(part[:, :-1], part[:, 1:]) for part in waves.split([3, 20]))
    model = WaveForecaster(7).double()
    return Case(model, train, nn.MSELoss(), test=test, gamma=0.8, accuracy=None)


def summed_polynomial():
    """Tutorial "Learning PyTorch with Examples", the nn version: a cubic fitted to a sine.

    The loss is a sum over the 2,000 points, which a mean of shards would divide.
    """
    x = torch.linspace(-math.pi, math.pi, 2000)
    points = TensorDataset(torch.stack([x, x**2, x**3], dim=1), x.sin())
    model = nn.Sequential(nn.Linear(3, 1), nn.Flatten(0, 1))
    loss = nn.MSELoss(reduction="sum")
    return Case(model, points, loss, gamma=1e-6, rounds=20, accuracy=None)


def pruned_lenet():
    """The "Pruning Tutorial": a LeNet pruned globally, then by channel, and trained further.

    Masks are buffers, and a hook recomputes each pruned tensor, which is not a leaf, before every
    forward pass. One layer's pruning has been made permanent, so that its zeros may grow back.
    """
    model = nn.Sequential(
        *(nn.Conv2d(1, 4, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(4, 6, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(24, 16), nn.ReLU(), nn.Linear(16, 10)),
    )
    weights = [(layer, "weight") for layer in model if hasattr(layer, "weight")]
    prune.global_unstructured(weights, pruning_method=prune.L1Unstructured, amount=0.2)
    prune.ln_structured(model[3], "weight", amount=0.5, n=2, dim=0)
    prune.l1_unstructured(model[0], "bias", amount=1)
    prune.remove(model[-1], "weight")
    train, test = (Samples(stripes(n, 4, 14, 1), transforms.ToTensor()) for n in (31, 14))
    return Case(model, train, nn.CrossEntropyLoss(), test=test, gamma=0.2)


def thin_convolution(inputs, outputs, **options):
    return BasicConv2d(inputs if inputs == 3 else inputs // 8, outputs // 8, **options)


def thin_inception(*widths):
    return Inception(*widths, conv_block=thin_convolution)


def thin_side_head(inputs, classes, dropout):
    head = InceptionAux(inputs, classes, conv_block=thin_convolution, dropout=dropout)
    head.fc1 = nn.Linear(256, 16)
    return head


def loss_with_side_heads(outputs, labels):
    if isinstance(outputs, torch.Tensor):
        return functional.cross_entropy(outputs, labels)
    heads = {1.0: [outputs.logits], 0.3: [outputs.aux_logits1, outputs.aux_logits2]}
    return sum(w * functional.cross_entropy(head, labels) for w in heads for head in heads[w])


def frozen_googlenet():
    """Tutorial "Finetuning Torchvision Models", as feature extraction, on a thin GoogLeNet.

    Only the new heads learn. The model gives a named tuple in training mode and a tensor in eval
    mode. One worker: the frozen BatchNorm layers stay in training mode, as in the tutorial.
    """
    blocks = [thin_convolution, thin_inception, thin_side_head]
    model = models.GoogLeNet(
        2, transform_input=True, init_weights=False, blocks=blocks, dropout=0.0, dropout_aux=0.0
    )
    model.requires_grad_(False)
    model.fc, model.aux1.fc2, model.aux2.fc2 = (nn.Linear(width, 2) for width in (128, 16, 16))
    steps = [transforms.Resize(36), transforms.CenterCrop(32), transforms.ToTensor()]
    prepare = transforms.Compose([*steps, imagenet_scaling()])
    train, test = (Samples(stripes(n, 2, 40), prepare) for n in (16, 7))
    return Case(model, train, loss_with_side_heads, test=test, workers=1, gamma=0.05, rounds=6)


def pad_scenes(samples):
    height, width = (max(mask.shape[axis] for _, mask in samples) for axis in (0, 1))

    def grown(tensor, fill):
        margins = (0, width - tensor.shape[-1], 0, height - tensor.shape[-2])
        return functional.pad(tensor, margins, value=fill)

    return default_collate([(grown(image, 0), grown(mask, VOID)) for image, mask in samples])


def pixel_loss(outputs, masks):
    out, aux = (
        functional.cross_entropy(outputs[name], masks, ignore_index=VOID) for name in ("out", "aux")
    )
    return out + aux / 2


def pixel_accuracy(outputs, masks):
    return (outputs["out"].argmax(1) == masks)[masks != VOID].double().mean().item()


def fcn_segmentation():
    """torchvision's references/segmentation: an FCN on the first stages of a ResNet.

    The output is an OrderedDict of two maps, and scenes of several sizes are padded with void
    pixels. One worker: BatchNorm is in training mode, and the loss is a mean over valid pixels.
    """

    def scene():
        mask = torch.zeros(draw(16, 25), draw(16, 25), dtype=torch.long)
        top, left = draw(0, 5), draw(0, 5)
        mask[top : top + 12, left : left + 12] = VOID
        mask[top + 1 : top + 11, left + 1 : left + 11] = draw(1, 3)
        colours = torch.stack([mask == label for label in range(3)])
        return colours + 0.3 * torch.randn(colours.shape), mask

    resnet = models.ResNet(BasicBlock, [1, 1, 1, 1])
    backbone = IntermediateLayerGetter(resnet, {"layer1": "aux", "layer2": "out"})
    # With every stage learning, rounding flips enough ReLUs to part two honest runs by over 1e-4.
    for stage in (resnet.conv1, resnet.bn1, resnet.layer1):
        stage.requires_grad_(False)
    model = FCN(backbone, FCNHead(128, 3), FCNHead(64, 3))
    model.classifier[3].p = model.aux_classifier[3].p = 0.0
    train, test = (Samples(scene() for _ in range(count)) for count in (6, 5))
    options = {"workers": 1, "gamma": 0.02, "rounds": 3, "accuracy": pixel_accuracy}
    return Case(model, train, pixel_loss, pad_scenes, test, **options)


def smoothed_swin():
    """torchvision's references/classification: a Swin Transformer V2 with label smoothing.

    Its attention holds integer and float buffers, and pads the maps to whole windows.
    """
    model = models.SwinTransformer(
        patch_size=[2, 2],
        embed_dim=8,
        depths=[2, 1],
        num_heads=[2, 2],
        window_size=[4, 4],
        mlp_ratio=2.0,
        stochastic_depth_prob=0.0,
        num_classes=5,
        block=models.swin_transformer.SwinTransformerBlockV2,
        downsample_layer=models.swin_transformer.PatchMergingV2,
    )
    # At this width, torchvision's small initial weights amplify rounding errors past 1e-4.
    for layer in model.modules():
        if isinstance(layer, nn.Linear):
            layer.reset_parameters()
    prepare = v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True)])
    train, test = (Samples(stripes(n, 5, 12), prepare) for n in (17, 8))
    loss = nn.CrossEntropyLoss(label_smoothing=0.1)
    return Case(model, train, loss, test=test, gamma=0.02, rounds=8)


class DigitNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 6, 3), nn.Conv2d(6, 8, 3)
        self.drop_channels = nn.Dropout2d(0.25)
        self.hidden, self.digits = nn.Linear(8 * 5 * 5, 32), nn.Linear(32, 10)

    def forward(self, images):
        maps = functional.max_pool2d(self.second(self.first(images).relu()).relu(), 2)
        features = self.hidden(self.drop_channels(maps).flatten(1)).relu()
        return self.digits(functional.dropout(features, 0.5, self.training)).log_softmax(1)


def augmented_digits():
    """pytorch/examples, mnist, with the crops and flips of the transfer learning tutorial.

    Dropout comes both as a module and as a function. No single run is the right answer, so check
    the scores on ``test``, which is not augmented.
    """
    scale = [transforms.ToTensor(), transforms.Normalize([0.1307], [0.3081])]
    jitter = [transforms.RandomResizedCrop(14, scale=(0.8, 1.0)), transforms.RandomHorizontalFlip()]
    train = Samples(stripes(40, 3, 16, 1), transforms.Compose(jitter + scale))
    test = Samples(stripes(25, 3, 16, 1), transforms.Compose([transforms.Resize(14), *scale]))
    return Case(DigitNet(), train, functional.nll_loss, test=test, rounds=25, repeatable=False)


CASES = {
    make.__name__: make
    for make in (
        surname_rnn,
        translation_transformer,
        news_embedding_bag,
        sine_wave_lstm,
        summed_polynomial,
        pruned_lenet,
        frozen_googlenet,
        fcn_segmentation,
        smoothed_swin,
        augmented_digits,
    )
}
