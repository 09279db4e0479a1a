"""What the measurement of a field returns, and its files."""

from pathlib import Path

from srop_core.analysis.field import Field
from srop_core.arrays import Array
from srop_core.errors import InputError
from srop_core.io.atomic import PathLike, in_memory, write_whole
from srop_core.io.session import Session, load_session, save_session
from srop_core.measure.field import wording
from srop_core.report.table import put_table
from srop_core.text import strict_json

FIELD_FORMATS = {".csv": "table of the spots", ".pdf": "field report", ".json": "every figure", ".srop": "session"}


def field_format(path: PathLike) -> str:
    """The ending of a field's export. Raises InputError for any other."""
    if (ending := Path(path).suffix.lower()) not in FIELD_FORMATS:
        raise InputError(f"{path} has no ending for a field: use {', '.join(FIELD_FORMATS)}.")
    return ending


class FieldResult(Field):
    """A solved field that can be written and read."""

    @classmethod
    def load(cls, path: PathLike) -> "FieldResult":
        """The field that a session holds."""
        if (field := load_session(path).solved_field) is None:
            raise InputError(f"{path} holds no field: solve one, and save the session again.")
        return cls(**vars(field))

    def export(self, path: PathLike, source: str = "", frames: Array | None = None) -> None:
        """Write the table (.csv), the report (.pdf), all but the maps (.json), or a session with any `frames`."""
        ending = field_format(path)
        if ending == ".srop":
            session = Session(setup=self.setup, frames=frames, arrays=self.arrays, source=source, solved_field=self)
            return save_session(session, path)
        if ending == ".pdf":
            from srop_core.measure.field.report import field_pdf

            content = field_pdf(self, source)
        elif ending == ".csv":
            table = wording.spot_table(self)
            content = in_memory(put_table, table.keys, table.values())
        else:
            content = strict_json(self.to_dict(), indent=1).encode()
        write_whole(path, content)
