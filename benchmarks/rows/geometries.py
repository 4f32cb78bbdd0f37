"""Images, graphs and large clouds."""

import numpy as np

import otframe as otf
from benchmarks.harness import Runners, close, race, trial
from benchmarks.rows.exact import pot_clouds
from benchmarks.workloads import clouds, image, mean_cost, weights

PICTURES = ["camera", "coins", "moon", "horse"]


def image_pair(size, seed):
    return [image(PICTURES[(seed + k) % 4], size) for k in range(2)]


def between_images(put, images, epsilon=0):
    u, v = map(put, images)
    return lambda: otf.solve(otf.Balanced(otf.Measure.grid(u), otf.Measure.grid(v), epsilon=epsilon))


@race("exact-image", "two 64×64 images", "POT", 100, 500)
def exact_image(seed, put):
    u, v = images = image_pair(64, seed)
    cells = (np.indices(u.shape).reshape(2, -1).T + 0.5) / 64
    solve = between_images(put, images)
    return Runners(lambda: solve().value, lambda: pot_clouds(cells, cells, u.ravel(), v.ravel()), close(1e-9))


@trial("exact-image-256", "exact, two 256×256 images")
def large_images(seed, put):
    between_images(put, image_pair(64, seed))()  # compiles
    return between_images(put, image_pair(256, seed))


@trial("entropic-image-256", "two 256×256 images, ε = 1e-4")
def large_blurred_images(seed, put):
    between_images(put, image_pair(32, seed), 1e-5)()
    return between_images(put, image_pair(256, seed), 1e-4)


def road_network(size, seed):
    """Random points in a square, joined by their Delaunay edges: the points and the adjacency."""
    from scipy.sparse import csr_array
    from scipy.spatial import Delaunay

    points = np.random.default_rng(seed).random((size, 2))
    starts, heads = Delaunay(points).vertex_neighbor_vertices
    lengths = np.linalg.norm(points.repeat(np.diff(starts), axis=0) - points[heads], axis=1)
    return points, csr_array((lengths, heads, starts), shape=(size, size))


def across_network(put, size, seed):
    points, adjacency = road_network(size, seed)
    a, b = weights(size, seed) * points[:, 0], weights(size, seed + 1) * points[:, 1]
    a, b = put(a / a.sum()), put(b / b.sum())
    return lambda: otf.solve(otf.Balanced(a, b, geometry=otf.geometry.Graph(adjacency)))


@trial("graph-100k", "W₁ on a planar graph of 100,000 nodes and 300,000 edges")
def large_graph(seed, put):
    across_network(put, 100, seed)()
    return across_network(put, 100_000, seed)


def between_clouds(put, size, seed, blur, dtype=np.float64):
    x, y = clouds(size, size, 3, seed, dtype)
    epsilon, x, y = blur * mean_cost(x, y), put(x), put(y)
    return lambda **options: otf.solve(otf.Balanced(x, y, epsilon=epsilon), **options)


def _cloud_trial(name, dtype):
    @trial(name, f"entropic, 200,000 points a side, d=3, ε = 0.01 c̄, {dtype}")
    def prepare(seed, put):
        between_clouds(put, 9000, seed, 0.01, dtype)()
        return between_clouds(put, 200_000, seed, 0.01, dtype)


_cloud_trial("entropic-200k", "float32")
_cloud_trial("entropic-200k-double", "float64")
