"""The usual ways to save, load and export a model that has a head."""

import copy

import onnx
import onnxruntime
import pytest
import safetensors.torch
import torch
import torch.distributed.checkpoint as dcp
import transformers
from cases import assert_same, randn
from oracle import assert_close
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict

import torchrls as t

ENSEMBLE = {"ensemble": True, "forgetting": [1.0, 0.99]}
HEADS = [
    {"likelihood": "gaussian"},
    {"likelihood": "softmax", "forgetting": 0.99},
    {"likelihood": "gaussian", "dtype": torch.float32, "window": 4},
    {"likelihood": "softmax"} | ENSEMBLE,
]
each_head = pytest.mark.parametrize("options", HEADS, ids=str)
X, LABELS = randn(6, 4).float(), torch.tensor([0, 1, 2, 2, 1, 0])


def network(seed=0, n=5):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, n), nn.Tanh(), nn.Linear(n, 3)).eval()


def swapped(options, seed=0, n=5):
    t.replace_head(model := network(seed, n), "2", **options)
    return model


def taught(model):
    for x, label in zip(X, LABELS):
        model(x)
        model[2].observe(label)
    return model


@each_head
def test_a_plain_model_loads_the_adapted_layer(options):
    model, plain = taught(swapped(options)), network(1)
    saved = safetensors.torch.load(safetensors.torch.save(model.state_dict()))
    assert plain.load_state_dict(saved, strict=False).missing_keys == []
    assert_close(plain(X), model(X), 1e-5)


@each_head
@pytest.mark.parametrize("before", ["fresh", "grown", "meta"])
def test_a_checkpoint_from_before_the_swap_restarts_the_head(options, before):
    with torch.device("meta" if before == "meta" else "cpu"):
        model = swapped(options, seed=1)
    if before == "grown":
        model[2].update(torch.ones(5), torch.tensor(4))
    model.load_state_dict(network().state_dict(), assign=before == "meta")
    assert_same(taught(model).state_dict(), taught(swapped(options)).state_dict())


@each_head
@pytest.mark.parametrize("alone", [["2.weight"], ["2.bias"], ["2.weight", "2.bias"]], ids=str)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("plain", [False, True])
def test_a_shard_may_hold_the_weight_or_the_bias_alone(options, alone, order, plain):
    expected, model = swapped(options) if plain else taught(swapped(options)), swapped(options, seed=1)
    rest = (network() if plain else expected).state_dict()
    for shard in [{key: rest.pop(key) for key in alone}, rest][::order]:
        model.load_state_dict(shard, strict=False)
    assert_same(model.state_dict(), expected.state_dict())


@each_head
def test_another_layer_beside_a_state_starts_a_fresh_head_and_else_warns(options):
    model = swapped(options, seed=1)
    model.load_state_dict(copy.deepcopy(model.state_dict()) | network().state_dict())
    assert_same(model.state_dict(), swapped(options).state_dict())
    with pytest.warns(t.RLSWarning, match="not read"):
        model.load_state_dict(taught(model).state_dict() | network(2).state_dict())


@pytest.mark.parametrize(
    "change, message",
    [({"weight": torch.ones(3, 4)}, "shape"), ({"bias": torch.ones(4)}, "bias"), ({"bias": torch.ones(3) / 0}, "NaN")],
)
def test_another_layer_is_refused(change, message):
    head = taught(swapped(HEADS[0]))[2]
    before = head.snapshot()
    with pytest.raises(RuntimeError, match=message):
        head.load_state_dict(network()[2].state_dict() | change)
    assert_same(head.state_dict(), before)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("options", [HEADS[0], HEADS[1], HEADS[3]], ids=str)
@pytest.mark.parametrize("wrap", [lambda model: model, torch.compile], ids=["plain", "compiled"])
def test_distributed_checkpoint(options, wrap, tmp_path):
    model, fresh = taught(swapped(options)), swapped(options, seed=1)
    dcp.save(get_model_state_dict(wrap(model)), checkpoint_id=tmp_path)
    state = get_model_state_dict(wrap(fresh))
    dcp.load(state, checkpoint_id=tmp_path)
    set_model_state_dict(wrap(fresh), state)
    assert_same(taught(fresh).state_dict(), taught(model).state_dict())


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_distributed_checkpoint_cannot_drop_a_late_field(tmp_path):
    est = t.RLS(4)
    est.update(X, LABELS.double(), center=X[0])
    dcp.save(est.state_dict(), checkpoint_id=tmp_path)
    with pytest.raises(dcp.CheckpointException, match="settings"):
        dcp.load(t.RLS(4).state_dict(), checkpoint_id=tmp_path)


BERT = transformers.BertForSequenceClassification
TOKENS = torch.arange(24).reshape(6, 4)


def tiny_bert(kind=BERT):
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    return kind(transformers.BertConfig(vocab_size=24, num_labels=3, initializer_range=0.5, **sizes)).eval()


def with_head(options):
    class Adaptive(BERT):
        def __init__(self, config):
            super().__init__(config)
            t.replace_head(self, "classifier", **options)

    return Adaptive


def teach_bert(model):
    for tokens, label in zip(TOKENS, LABELS):
        model(tokens[None])
        model.classifier.observe(label[None])
    return model


@each_head
def test_save_pretrained_keeps_the_function_for_a_plain_class_and_the_state_for_one_with_a_head(options, tmp_path):
    kind = with_head(options)
    model = teach_bert(tiny_bert(kind))
    model.save_pretrained(tmp_path)
    assert_close(BERT.from_pretrained(tmp_path)(TOKENS).logits, model(TOKENS).logits, 1e-4)
    loaded = copy.deepcopy(kind.from_pretrained(tmp_path))  # Weights that are mapped from a file round differently.
    assert_same(teach_bert(loaded).state_dict(), teach_bert(model).state_dict())


@each_head
@pytest.mark.parametrize("part", [lambda model: model, lambda model: model.bert], ids=["classifier", "backbone"])
def test_from_pretrained_starts_a_head_from_the_layer_or_else_from_zero(options, part, tmp_path):
    plain = tiny_bert()
    part(plain).save_pretrained(tmp_path)
    if part(plain) is not plain:
        plain.classifier.weight.data.zero_(), plain.classifier.bias.data.zero_()
    t.replace_head(plain, "classifier", **options)
    loaded = with_head(options).from_pretrained(tmp_path)
    assert_same(teach_bert(copy.deepcopy(loaded)).state_dict(), teach_bert(plain).state_dict())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "error::torch.jit.TracerWarning")
@pytest.mark.parametrize("options, dynamo", [(HEADS[0], True), (HEADS[3], True), *((each, False) for each in HEADS)])
def test_onnx_holds_no_float64_and_runs_at_any_batch_size(options, dynamo, tmp_path):
    model, path = taught(swapped(options, n=70)), tmp_path / "model.onnx"
    free = {"dynamic_shapes": [{0: "rows"}], "optimize": False} if dynamo else {"dynamic_axes": {"x": [0]}}
    torch.onnx.export(model, (X,), path, input_names=["x"], dynamo=dynamo, verbose=False, **free)
    assert "double" not in onnx.printer.to_text(onnx.load(path, load_external_data=False).graph)
    (result,) = onnxruntime.InferenceSession(path).run(None, {"x": X[:4].numpy()})
    torch.testing.assert_close(torch.from_numpy(result), model(X[:4]))
    taught(model)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "error::torch.jit.TracerWarning")
@each_head
def test_a_trace_passes_its_own_check_and_takes_other_shapes(options):
    model = taught(swapped(options))
    traced = torch.jit.trace(model, X, check_inputs=[(X,), (X[:2],)])
    torch.testing.assert_close(traced(X[:3]), model(X[:3]))
    with pytest.raises(RuntimeError, match="to_linear"):
        torch.jit.script(model)
