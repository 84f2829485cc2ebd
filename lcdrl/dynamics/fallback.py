"""A plain line, which takes over from the networks away from a log.

A log often follows one narrow path, and no real step will correct what networks guess beside it.
"""

import torch
from torch import Tensor, nn

from lcdrl.nn import Whitening

LANDMARKS = 128
ROWS_PER_LANDMARK = 16  # with fewer, new rows would often lie beyond the radius
LEAST_RADIUS = 1e-3
STEEPNESS = 4  # at twice the radius, the networks have a sixteenth of the say


class Fallback(nn.Module):
    """The networks' share is (radius / distance to the nearest landmark)⁴, and at most 1.

    Attributes:
        landmarks: Whitened inputs that are spread over the data, shape (LANDMARKS, inputs).
        radius: The distance of the row that is farthest from them.
        line: Least-squares slopes and then the intercept, shape (inputs + 1, targets).
        error: The root mean square of its residuals, shape (targets,).
    """

    landmarks: Tensor
    radius: Tensor
    line: Tensor
    error: Tensor

    def __init__(self, n_inputs: int, n_targets: int) -> None:
        super().__init__()
        self.whitening = Whitening(n_inputs)
        self.register_buffer("landmarks", torch.zeros(LANDMARKS, n_inputs))
        self.register_buffer("radius", torch.ones(()))
        self.register_buffer("line", torch.zeros(n_inputs + 1, n_targets))
        self.register_buffer("error", torch.zeros(n_targets))

    def _distance(self, x: Tensor) -> Tensor:
        white = self.whitening(x)
        nearest = torch.cdist(white.detach(), self.landmarks).argmin(1)
        return (white - self.landmarks[nearest]).norm(dim=1)

    def spread_over(self, x: Tensor) -> None:
        """Put each landmark on the row of x that is farthest from those before it."""
        white = self.whitening.fit(x)(x)
        self.landmarks.zero_()
        distances = white.norm(dim=1)
        for landmark in self.landmarks[1 : len(x) // ROWS_PER_LANDMARK]:
            landmark.copy_(white[distances.argmax()])
            distances = distances.minimum((white - landmark).norm(dim=1))
        self.radius.copy_(distances.max().clamp(min=LEAST_RADIUS))

    def cover(self, x: Tensor) -> None:
        """Let the radius take in these standardised inputs, shape (rows, inputs)."""
        self.radius.clamp_(min=self._distance(x).max())

    def forward(self, x: Tensor, atoms: Tensor) -> Tensor:
        """The networks' standardised atoms (batch, n, targets) at x, as far as they count.

        Far away they keep their shape, and take the line's mean and deviation.
        """
        share = (self.radius / self._distance(x).clamp(min=self.radius)) ** STEEPNESS
        spread = atoms - atoms.mean(1, keepdim=True)
        shape = spread * (spread.square().mean(1, keepdim=True) + torch.finfo().eps ** 2).rsqrt()
        line = torch.addmm(self.line[-1], x, self.line[:-1]).unsqueeze(1)
        return torch.lerp(line + self.error * shape, atoms, share[:, None, None])
