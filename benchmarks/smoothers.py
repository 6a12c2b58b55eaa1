"""Each smoother's test error over its peer's, by REML and by GCV: python -m benchmarks.smoothers"""

import warnings

import jax

import jaxcal
from tests.references.surfaces import TRUTHS, jaxcal_error, peer_error

PEERS = {
    jaxcal.SplineANOVA: "gss",
    jaxcal.PSpline: "mgcv",
    jaxcal.GaussianProcess: "scikit-learn",
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(f"| Smoother | Peer | Criterion | {' | '.join(TRUTHS)} |\n{'| --- ' * 7}|")
    for kind, peer in PEERS.items():
        theirs = {name: peer_error(name, kind()) for name in TRUTHS}
        for criterion in ("reml", "gcv"):
            ratios = (jaxcal_error(n, kind(criterion=criterion)) / theirs[n] for n in TRUTHS)
            cells = " | ".join(f"{ratio:.2f}" for ratio in ratios)
            print(f"| `{kind.__name__}` | {peer} | {criterion.upper()} | {cells} |")


if __name__ == "__main__":
    main()
