"""Banking77, and features of sentences from a pretrained encoder."""

import pathlib

import pandas as pd
import torch
from public_data import fetched


def banking77(folder, rows=None):
    """The training and the test part, each as sentences and labels. `rows` keeps that many of each class."""
    paths = [fetched(pathlib.Path(folder) / f"{part}.csv") for part in ("train", "test")]
    if not all(path.is_file() for path in paths):
        raise SystemExit(
            f"{folder} must hold Banking77's train.csv and test.csv. docs/examples.md says where they are."
        )
    try:
        parts = [pd.read_csv(path, dtype=str)[["text", "category"]].dropna() for path in paths]
    except (KeyError, ValueError) as error:
        raise SystemExit(f"The files in {folder} must be UTF-8 CSV, with columns text and category: {error}") from None
    names = sorted({*parts[0].category, *parts[1].category})
    parts = [part if rows is None else part.groupby("category").head(rows) for part in parts]
    return [(list(part.text), torch.tensor([names.index(name) for name in part.category])) for part in parts]


@torch.no_grad()
def encode(sentences, name, features, tokens=128):
    """`features(batch)` for every sentence. Sorting them by length saves most of the padding."""
    from transformers import AutoTokenizer

    tokenizer, order = AutoTokenizer.from_pretrained(name), torch.tensor([*map(len, sentences)]).argsort(stable=True)
    options = {"padding": True, "truncation": True, "max_length": tokens, "return_tensors": "pt"}
    batches = (tokenizer([sentences[i] for i in batch], **options) for batch in order.split(64))
    return torch.cat([*map(features, batches)])[order.argsort()]


def embed(parts, name):
    """Each part with its sentences replaced by the mean of their tokens' vectors, at unit length."""
    try:
        from transformers import AutoModel
    except ImportError:
        raise SystemExit('This example needs an encoder. Run: pip install ".[transformers]"') from None
    encoder = AutoModel.from_pretrained(name).eval()

    def pooled(batch):
        summed = (encoder(**batch).last_hidden_state * batch.attention_mask[..., None]).sum(1)
        return torch.nn.functional.normalize(summed)

    return [(encode(sentences, name, pooled), labels) for sentences, labels in parts]
