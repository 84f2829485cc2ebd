"""A GIF of one episode."""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from lcdrl.agents import evaluate
from lcdrl.data.environment import make_env
from lcdrl.storage import atomic

MOST_FRAMES = 600
MOST_PIXELS = 400  # along the longer side
USUAL_FPS = 30
MOST_FPS = 50  # browsers slow down a GIF that is quicker


def _cannot_film(cause: Exception) -> ValueError:
    return ValueError(
        f"Cannot film this environment ({cause}). It must take render_mode='rgb_array', and return "
        "an image from render(). Classic control needs the extra `video`. With no display, MuJoCo "
        "needs MUJOCO_GL=osmesa or MUJOCO_GL=egl."
    )


class Camera(gym.Wrapper):
    """Films an episode. In a long one it drops every other frame, as often as is needed."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._fps = env.metadata.get("render_fps") or USUAL_FPS

    def reset(self, **options: Any) -> Any:
        result = self.env.reset(**options)
        self._steps = 0
        self._stride = int(np.ceil(self._fps / MOST_FPS))
        self._frames = [self._shot()]
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._steps += 1
        if self._steps % self._stride == 0:
            self._frames.append(self._shot())
        if len(self._frames) > MOST_FRAMES:
            self._frames = self._frames[::2]
            self._stride = 2 * self._stride
        return result

    def _shot(self) -> Image.Image:
        try:
            image = Image.fromarray(np.asarray(self.env.render(), np.uint8))
        except Exception as error:  # each renderer fails in its own way
            raise _cannot_film(error) from error
        image.thumbnail((MOST_PIXELS, MOST_PIXELS))
        return image

    def save(self, path: Path) -> None:
        """Write the last episode, at the environment's own speed."""
        first, *rest = self._frames
        milliseconds = 10 * round(100 * self._stride / self._fps)  # a GIF counts in hundredths
        with atomic(path) as scratch:
            first.save(
                scratch, "GIF", save_all=True, append_images=rest, duration=milliseconds, loop=0
            )


def film(path: Path, agent: Any, env: str, settings: dict[str, Any], seed: int) -> None:
    """Write a GIF of the deterministic episode that begins with this seed."""
    try:
        camera = Camera(make_env(env, **settings | {"render_mode": "rgb_array"}))
    except ValueError as error:
        raise _cannot_film(error) from None
    with camera:
        evaluate(agent, camera, episodes=1, seed=seed)
        camera.save(path)
