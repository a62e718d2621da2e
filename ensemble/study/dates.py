"""One date for t = 0, shared by a study's data and its inputs."""

from collections.abc import Mapping

from ensemble.arrays import Raw
from ensemble.files import fields
from ensemble.model import Model
from ensemble.model.inputs import dated_from, lacking_start


def inputs_dated_by_data(given: Mapping[str, Raw], model: Model) -> dict[str, Raw]:
    """The study's `inputs`, where each with dates and no `start` has the data's. The model's own are among them.

    The date is written in, so that it holds in a task that drops `data`, and when that task's study.yaml is rerun.
    """
    own, params = (fields.mapping(given.get(key), key) for key in ("inputs", "params"))
    tables = {name: table for name, table in model.inputs.items() if params.get(name) is None} | own
    if given.get("data") is None or not (lacking := lacking_start(tables)):
        return own
    from ensemble.calibration.observations import origin_of

    origin = origin_of(given["data"], given.get("observe"), model.dynamics)
    return own | dated_from(lacking, origin) if origin else own
