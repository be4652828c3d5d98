"""Coasts, districts and fields on the globe, shared by the tests and the benchmarks."""

import numpy as np
from ear_spatial.ear_plugin.geometry.globe import directions
from scipy import spatial
from shapely.geometry import MultiPoint, Point, Polygon


def waves(rng, reach, nu, axes=2, count=600):
    """A Matérn field of unit variance, as a function of points: a sum of random waves."""
    frequencies = rng.standard_normal((axes, count)) * np.sqrt(8 * nu / rng.chisquare(2 * nu, count)) / reach
    phases = rng.uniform(0, 2 * np.pi, count)

    def field(points):
        runs = np.array_split(points, len(points) // 5000 + 1)
        return np.sqrt(2 / count) * np.concatenate(
            [np.cos(x @ frequencies + phases).sum(axis=1) for x in runs]
        )

    return field


def on_globe(rng, count):
    return np.column_stack([rng.uniform(-180, 180, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))])


def global_field(rng, reach=1.0, nu=1.5, east_west=1.0):
    """Of longitude and latitude. ``reach`` is in radii of the Earth."""
    field = waves(rng, reach, nu, 3)
    return lambda points: field(directions(points) * np.sqrt([1 / east_west, 1 / east_west, east_west]))


def global_cells(rows):
    """The middles of the cells of a global raster, in row order."""
    down, across = (np.indices((rows, 2 * rows)).reshape(2, -1) + 0.5) * 180 / rows
    return np.column_stack([across - 180, 90 - down])


def districts(seeds):
    """The Voronoi cells of some points in the unit square."""
    images = [seeds, seeds * [-1, 1], seeds * [1, -1], [2, 0] + seeds * [-1, 1], [0, 2] + seeds * [1, -1]]
    diagram = spatial.Voronoi(np.vstack(images))
    return [
        MultiPoint(diagram.vertices[diagram.regions[one]]).convex_hull
        for one in diagram.point_region[: len(seeds)]
    ]


def two_tiers(rng, field, sources=50, targets=300, side=400):
    """Districts with their means, then other tracts with theirs, and what area weighting gives for those."""
    cells = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    seeds, values = [rng.random((count, 2)) for count in (sources, targets)], field(cells)
    coarse, fine = (spatial.cKDTree(one).query(cells)[1] for one in seeds)

    def means(labels, values):
        return np.bincount(labels, values) / np.bincount(labels)

    given = means(coarse, values)
    return districts(seeds[0]), given, districts(seeds[1]), means(fine, values), means(fine, given[coarse])


def island(rng, centre, radius, vertices):
    """With a fractal shore, which may cross itself."""
    orders = np.arange(vertices // 2 + 1)
    spectra = rng.standard_normal((2, len(orders), 2)) @ [1, 1j] * (orders > 1) / (orders + 1) ** 1.3
    wiggles, angles = (
        np.fft.irfft(spectra, vertices) * vertices,
        np.linspace(0, 2 * np.pi, vertices, endpoint=False),
    )
    turned = angles + 0.02 * wiggles[1]
    return Polygon(
        centre + radius * (np.exp(0.25 * wiggles[0]) * np.array([np.cos(turned), np.sin(turned)])).T
    )


def archipelago(rng, vertices):
    """In the unit square: five islands with so many vertices in all, and 300 islets."""
    large = [island(rng, centre, 0.1, vertices // 5) for centre in rng.random((5, 2))]
    return large + [Point(centre).buffer(0.0005 * rng.pareto(2) + 1e-4, 2) for centre in rng.random((300, 2))]


def turning(rng, points, turn, ratio=5.0, reach=0.25):
    """A Matérn field with ν = 1.5 whose long axis turns by ``turn`` radians across the unit square."""
    angles = 0.6 + turn * (points[:, 0] + 0.3 * np.sin(5 * points[:, 1]))
    axes = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)
    ellipses = np.einsum("nki,k,nkj->nij", axes, [ratio, 1 / ratio], axes)
    mean, lags = (ellipses[:, None] + ellipses) / 2, points[:, None] - points
    scaled = np.sqrt(12 * (lags * np.linalg.solve(mean, lags[..., None])[..., 0]).sum(axis=2)) / reach
    covariance = (1 + scaled) * np.exp(-scaled) / np.sqrt(np.linalg.det(mean))
    return np.linalg.cholesky(covariance + 1e-8 * np.eye(len(points))) @ rng.standard_normal(len(points))
