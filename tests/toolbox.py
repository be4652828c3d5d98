"""Runs algorithms by id in real QGIS, and makes small layers for them."""

from pathlib import Path

import numpy as np
from ear_spatial.processing_algorithms import compat
from option_names import absent_options
from osgeo import gdal, osr
from qgis import core
from simulation import ear_grid

ROOT = Path(__file__).parent.parent


def data(name):
    shipped = ROOT / "resources" / "data" / name
    return str(shipped if shipped.exists() else ROOT / "tests" / "data" / name)


class Log(core.QgsProcessingFeedback):
    def __init__(self):
        super().__init__()
        self.infos, self.warnings, self.errors = [], [], []

    def pushInfo(self, text):
        self.infos.append(text)

    def pushWarning(self, text):
        self.warnings.append(text)

    def reportError(self, text, fatal=False):
        self.errors.append(text)

    @property
    def text(self):
        return "\n".join(self.infos + self.warnings)


class Run:
    """One run, at Quick effort and with no report unless asked otherwise."""

    def __init__(self, name, log=None, **parameters):
        import processing

        self.log = log or Log()
        known = {
            p.name()
            for p in core.QgsApplication.processingRegistry()
            .algorithmById("ear:" + name)
            .parameterDefinitions()
        }
        assert set(parameters) <= known
        defaults = {"EFFORT": 0, "OUTPUT_REPORT": None, "OUTPUT": "TEMPORARY_OUTPUT"}
        self.context = core.QgsProcessingContext()
        self.context.setProject(core.QgsProject.instance())
        given = {**{key: value for key, value in defaults.items() if key in known}, **parameters}
        # As a child, the run leaves its layers in the context, where the toolbox would find them.
        try:
            self.results = processing.run(
                "ear:" + name, given, feedback=self.log, context=self.context, is_child_algorithm=True
            )
        except core.QgsProcessingException as error:
            assert absent_options(name, [str(error), *self.log.errors]) == []
            raise
        assert absent_options(name, self.log.warnings) == []

    def __getitem__(self, key):
        return self.results[key]

    def layer(self, key="OUTPUT"):
        found = self.results[key]
        return (
            core.QgsProcessingUtils.mapLayerFromString(found, self.context)
            if isinstance(found, str)
            else found
        )

    def cells(self, field, key="OUTPUT"):
        return [compat.plain(feature[field]) for feature in self.layer(key).getFeatures()]

    def column(self, field="ear_mean", key="OUTPUT"):
        return np.array(self.cells(field, key), dtype=float)

    def raster(self, key="OUTPUT"):
        return gdal.Open(self.results[key]).ReadAsArray()

    def parameter(self, name, column="mean"):
        return self.column(column, "OUTPUT_PARAMETERS")[
            self.cells("parameter", "OUTPUT_PARAMETERS").index(name)
        ]

    @property
    def report(self):
        return Path(self.results["OUTPUT_REPORT"]).read_text(encoding="utf-8")


def make_layer(shapes, crs="EPSG:3857", kind=None, name="layer", **columns):
    """A memory layer from well-known text, with a field for each keyword."""
    layer = core.QgsVectorLayer(kind or next(filter(None, shapes)).split("(")[0].strip(), name, "memory")
    layer.setCrs(core.QgsCoordinateReferenceSystem(crs))
    columns = {
        key: values.tolist() if isinstance(values, np.ndarray) else list(values)
        for key, values in columns.items()
    }
    kinds = {str: "text", int: "int", float: "float"}
    fields = [
        compat.make_field(key, kinds.get(type(next((v for v in values if v is not None), 0.0)), "float"))
        for key, values in columns.items()
    ]
    layer.dataProvider().addAttributes(fields)
    layer.updateFields()
    features = []
    for shape, *values in zip(shapes, *columns.values()):
        features.append(core.QgsFeature(layer.fields()))
        features[-1].setAttributes(values)
        if shape:
            features[-1].setGeometry(core.QgsGeometry.fromWkt(shape))
    assert layer.dataProvider().addFeatures(features)[0] or not features
    layer.updateExtents()
    return layer


def square(x, y, side=100):
    return f"Polygon(({x} {y}, {x + side} {y}, {x + side} {y + side}, {x} {y + side}, {x} {y}))"


def point_texts(coordinates):
    return [f"Point({x!r} {y!r})" for x, y in np.asarray(coordinates, dtype=float).tolist()]


CORNERS = 100 * np.indices((6, 6))[::-1].reshape(2, -1).T
SQUARES = [square(x, y) for x, y in CORNERS]
PLACES = CORNERS + 100 * np.random.default_rng(0).random((36, 2))
POINTS = point_texts(PLACES)
VALUES = (
    20
    + 3 * ear_grid(np.random.default_rng(1), (6, 6), 4).ravel()
    + np.random.default_rng(2).standard_normal(36)
).round(2)


def make_raster(
    path, values, transform=(0, 100, 0, 600, 0, -100), crs=3857, nodata=None, kind=gdal.GDT_Float32
):
    bands = np.reshape(values, (-1, *np.shape(values)[-2:]))
    dataset = gdal.GetDriverByName("GTiff").Create(
        str(path), bands.shape[2], bands.shape[1], len(bands), kind
    )
    dataset.SetGeoTransform(transform)
    reference = osr.SpatialReference()
    reference.ImportFromEPSG(crs)
    dataset.SetProjection(reference.ExportToWkt())
    for number, band in enumerate(bands, 1):
        dataset.GetRasterBand(number).WriteArray(band)
        if nodata is not None:
            dataset.GetRasterBand(number).SetNoDataValue(nodata)
    dataset.FlushCache()
    return str(path)


def csv_layer(path, options=""):
    from qgis.PyQt.QtCore import QUrl

    return core.QgsVectorLayer(
        f"{QUrl.fromLocalFile(str(path)).toString()}?type=csv&{options}", Path(path).stem, "delimitedtext"
    )
