"""The cases that `init` writes: for an ASAP3 file, or an age-structured production model for plain tables."""

from pathlib import Path

from ....cases.series import catch_history
from ....cases.starters import Request, catches_spanning, most_current, one_or_list
from ..files.dat import read_file

HERE = Path(__file__).parent


def for_a_file(request: Request) -> str:
    """Its rules are constant catches about the recent ones."""
    request.refuse_table_options()
    catch = read_file(request.data[0]).data.total_catch()
    tacs = catches_spanning(catch[-1], catch[-20:].mean(), 6)
    return request.render(HERE / "file.toml.jinja", title=f"{request.data[0].name}: ASAP3", tacs=tacs)


def for_tables(request: Request) -> str:
    request.refuse_lengths()
    tables, columns = request.series()
    catch = catch_history(tables, columns.catch).catch
    return request.render(
        HERE / "production.toml.jinja",
        title=f"{request.data[0].name}: age-structured production model",
        catch=one_or_list(columns.catch),
        columns=columns,
        errors=columns.errors_by_scale(),
        index=most_current(tables, columns.indices),
        tacs=catches_spanning(catch[-1], catch[catch >= 0].mean(), 6),
    )
