"""Learn a grid model from clean binary images, and then use it to remove noise from a new one."""

import numpy as np

import crabpgm

SIDE, FLIP_PROBABILITY = 12, 0.2

pixels = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
across = np.column_stack([pixels[:, :-1].ravel(), pixels[:, 1:].ravel()])
down = np.column_stack([pixels[:-1].ravel(), pixels[1:].ravel()])
edges = np.concatenate([across, down])


def grid(agreement):
    """Return the grid model in which neighbours that agree add `agreement` to the log score."""
    return crabpgm.PairwiseMRF.from_arrays(np.zeros((pixels.size, 2)), edges, agreement * np.eye(2))


# The clean images are samples of an Ising model, whose parameter the fit is not told.
images = crabpgm.sample(grid(agreement=0.9), 1000, seed=0)

fitted = crabpgm.fit(grid(agreement=0), dict(enumerate(images.T)), share_edges=True)
table = fitted.model.log_potential(0, 1)
print(fitted)
print(f"Learnt agreement: {table[0, 0] - table[0, 1]:.2f}, where the truth is 0.90")

# The picture to restore is a cross, which the model has never seen, in twenty noisy copies.
bar = np.abs(np.arange(SIDE) - (SIDE - 1) / 2) < 2
unseen = np.tile((bar[:, None] | bar).ravel().astype(int), (20, 1))

# A noisy pixel is soft evidence: the likelihood of what was seen, for each clean value.
likelihoods = np.where(np.eye(2), 1 - FLIP_PROBABILITY, FLIP_PROBABILITY)
noisy = unseen ^ (np.random.default_rng(1).random(unseen.shape) < FLIP_PROBABILITY)
denoised = np.empty_like(noisy)
for number, image in enumerate(noisy):
    result = crabpgm.infer(fitted.model, soft_evidence=dict(enumerate(likelihoods[image])))
    denoised[number] = [result.marginals[pixel].argmax() for pixel in range(pixels.size)]

print("".join(title.ljust(SIDE + 3) for title in ("clean", "noisy", "denoised")))
for row in pixels:
    print("   ".join("".join(".#"[v] for v in each[0, row]) for each in (unseen, noisy, denoised)))
before, after = (noisy != unseen).mean(), (denoised != unseen).mean()
print(f"Wrong pixels in {len(unseen)} images: {before:.1%} before, {after:.1%} after")
