import numpy as np

import otframe as otf
from benchmarks.harness import trial


@trial("benamou-brenier", "Dynamic between two Gaussians, 64×64 cells, 32 steps")
def benamou_brenier(seed, put):
    x = (np.arange(64) + 0.5) / 64
    means, widths = np.array([[0.3, 0.35], [0.65, 0.6]]), np.array([[0.05, 0.08], [0.08, 0.06]])
    profiles = np.exp(-(((x - means[..., None]) / widths[..., None]) ** 2) / 2)
    ends = [otf.Measure.grid(put(np.outer(*pair))).normalized() for pair in profiles]
    exact = (np.diff(means, axis=0) ** 2).sum() + (np.diff(widths, axis=0) ** 2).sum()

    def run():
        solution = otf.solve(otf.Dynamic(*ends, steps=32))
        return f"{abs(float(solution.value) / exact - 1):.1e} from W₂², relative; {solution.iterations} iterations"

    return run
