"""A real study that is given a file for each member."""

import pytest
from archives import archive

from forerun.stages.real.listing import Version
from forerun.stages.real.schedule import schedule
from forerun.stages.real.survey import study_pieces, survey_forecasts


@pytest.mark.parametrize(
    ("names", "is_numbered", "members", "is_rejected"),
    [
        (("gep01.nc", "gep02.nc"), False, [0], True),
        (("gep01.nc", "gep02.nc"), True, [1, 2], False),
        (("run.nc", "run_v2.nc"), False, [0], False),
    ],
)
def test_another_member_is_no_correction(tmp_path, names, is_numbered, members, is_rejected):
    forecasts, _ = archive(0, starts=1, hours=[0, 3], stations=2, members=2)
    versions = {}
    for place, name in enumerate(names):
        member = forecasts.isel(member=place, drop=True)
        member.assign_attrs({"realization": place + 1} if is_numbered else {}).to_netcdf(tmp_path / name)
        held = survey_forecasts(study_pieces(tmp_path / name, []), tmp_path / name)
        versions[name] = Version(copy=name, size=1, written=0, arrived=place, read_as="", held=held)
    result = schedule(versions, None, [], until=None, days=1, wait=0, networks={})
    assert result.members == members
    assert ("'realization'" in result.rejected.get(names[1], "")) == is_rejected
