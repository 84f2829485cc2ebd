"""Export a policy, and run it with ONNX Runtime alone. This needs the extra `onnx`."""

from pathlib import Path

import onnxruntime
import torch

from lcdrl.agents import PolicyGradient, evaluate


def main(steps: int = 400) -> None:
    agent = PolicyGradient("Pendulum-v1", seed=0).learn(steps, progress=True)
    path = Path("runs/onnx/policy.onnx")
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.onnx.export(agent.policy, (torch.zeros(1, 3),), path, input_names=["seen"], verbose=False)

    session = onnxruntime.InferenceSession(path)
    exported = evaluate(lambda seen: session.run(None, {"seen": seen[None]})[0][0], "Pendulum-v1")
    print(f"Return in PyTorch: {evaluate(agent, 'Pendulum-v1').mean():.0f}")
    print(f"Return in ONNX Runtime: {exported.mean():.0f}")


if __name__ == "__main__":
    main()
