"""The Surrey study in Stan, with a dense mass matrix."""

from cmdstan import compiled, report
from surrey_data import CHAINS, DRAWS, EXAMINED, MU, POSITIVE, RANGES, SIGMA, TARGET_ACCEPT, TUNE

if __name__ == "__main__":
    fit = compiled("surrey.stan").sample(
        {"examined": EXAMINED, "positive": POSITIVE, "mu": MU, "sigma": SIGMA},
        chains=CHAINS,
        seed=1,
        iter_warmup=TUNE,
        iter_sampling=DRAWS,
        metric="dense_e",
        adapt_delta=TARGET_ACCEPT,
        show_progress=False,
    )
    report(fit, (*RANGES, "R0"))
