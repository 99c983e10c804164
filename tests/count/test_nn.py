import numpy as np
import pytest

import tensorsketch as ts
from tests.support import multiply, normal

torch = pytest.importorskip("torch", reason="PyTorch is not installed")
SHAPE = (200, 4, 3)
LAYERS = {
    "plain": lambda: ts.nn.TensorRegression(SHAPE, 3, 2),
    "mts": lambda seed=0: ts.nn.SketchedTensorRegression(SHAPE, 3, 2, (150, 3, None), seed=seed),
    "cts": lambda seed=0: ts.nn.SketchedTensorRegression(SHAPE, 3, 2, 7, method="cts", seed=seed),
}
BATCH = normal((2, *SHAPE))


@pytest.mark.parametrize("name", LAYERS)
def test_gradients(name):
    layer = LAYERS[name]().double()
    names, values = zip(*layer.named_parameters(), strict=True)

    def run(batch, *parameters):
        return torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), batch)

    inputs = (torch.tensor(BATCH, requires_grad=True), *values)
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("name", LAYERS)
def test_the_output_is_an_inner_product_of_sketches(name):
    layer = LAYERS[name]().double()
    core, *factors = (p.detach().numpy() for p in (layer.core, *layer.factors))
    weight, samples = multiply(core, factors), BATCH
    if name == "mts":
        samples = np.array([ts.CountSketch(SHAPE, layer.size).add(x).tables[0] for x in BATCH])
    if name == "cts":
        identities = [np.eye(n) for n in SHAPE]
        samples = np.array(
            [ts.count.tucker((x, identities), 7, method="cts").tables[0] for x in BATCH]
        )
        samples = samples[:, sum(np.ix_(*[range(7)] * 3)) % 7]
    np.testing.assert_allclose(
        layer(torch.tensor(BATCH)).detach(), np.tensordot(samples, weight, 3)
    )


def test_the_hashes_are_saved_with_the_weights():
    trained, fresh, batch = LAYERS["mts"](5), LAYERS["mts"](), torch.tensor(BATCH).float()
    torch.save(trained.state_dict(), "layer.pt")
    fresh.load_state_dict(torch.load("layer.pt"))
    assert torch.equal(fresh(batch), trained(batch))


def test_a_batch_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"not a batch of \(200, 4, 3\)"):
        LAYERS["mts"]()(torch.ones(SHAPE))


@pytest.mark.parametrize("method", ["mts", "cts"])
def test_layers_run_in_bfloat16_and_under_autocast(method):
    torch.manual_seed(1)
    layer = ts.nn.SketchedTensorRegression((7, 4), 3, 2, 4, method=method)
    batch = torch.randn(9, 7, 4)
    expected = layer(batch)
    with torch.autocast("cpu"):
        mixed = layer(batch.bfloat16())
    for found in (mixed, layer.bfloat16()(batch.bfloat16())):
        assert (found.float() - expected).norm() < 0.05 * expected.norm()
