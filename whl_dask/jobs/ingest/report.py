"""The report of a build or a refresh."""

from dataclasses import dataclass, field

from whl_dask.files.inputs import Problem


@dataclass(frozen=True, kw_only=True)
class BuildReport:
    """What a build or a refresh did, or in a dry run would do.

    Attributes
    ----------
    store
        The store's absolute path or URL.
    computed, reused
        How many proteins needed their spectra solved, and how many had them. Both are 0 in a store
        without the set ``whl``.
    failed
        How many inputs could not be read, and how many proteins had a set that failed.
    computed_by_set
        For each of the store's feature sets, how many proteins it was computed for.
    version
        The store's newest version, or None if it has none.
    published
        Whether this run made that version. Never in a dry run.
    proteins, atoms
        The size of that version.
    computed_ids
        The proteins that needed their spectra solved.
    added, changed, removed
        The ids by which the new version differs from the one before.
    renamed
        The new id by the old, for files that a refresh found under another name.
    missing
        The former file, by id, of proteins that keep their rows though a refresh found no file.
    damage
        One line per bad file that was found in the store.
    withheld
        Stored proteins whose rows could be neither kept nor made again. They hold back the version.
    failures
        The cause of each failure, with the protein and the set.
    notes
        What else the user should know, such as a set whose code cannot be found.
    b_factor_notes
        Why B-factors are missing, by id, for the proteins that were added or changed.
    structure_notes
        All that the reader or a feature set left out or assumed, by id, for the same proteins.
    table_notes
        What did not pair with the attached tables, by id, for those and for ids that no input has.
    seconds
        Wall time, without starting the cluster.
    peak_memory
        The most resident memory that each worker has held, in bytes, by its address.
    """

    store: str
    dry_run: bool = False
    computed: int = 0
    reused: int = 0
    failed: int = 0
    computed_by_set: dict[str, int] = field(default_factory=dict)
    version: int | None = None
    published: bool = False
    proteins: int = 0
    atoms: int = 0
    computed_ids: list[str] = field(default_factory=list)
    added: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    renamed: dict[str, str] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)
    damage: list[str] = field(default_factory=list)
    withheld: list[str] = field(default_factory=list)
    failures: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    b_factor_notes: dict[str, str] = field(default_factory=dict)
    structure_notes: dict[str, list[str]] = field(default_factory=dict)
    table_notes: dict[str, str] = field(default_factory=dict)
    seconds: float = 0.0
    peak_memory: dict[str, int] = field(default_factory=dict)
