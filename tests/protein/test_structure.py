"""`read_structure` on small files written here, in both formats where both can say the thing."""

import gzip
import hashlib
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from whl_dask.errors import InputError
from whl_dask.protein import structure, text
from whl_dask.protein.structure import read_structure


@dataclass(frozen=True)
class Atom:
    name: str
    residue: str
    number: int | str
    x: float
    y: float = 0.0
    b: float = 10.0
    chain: str = "A"
    record: str = "ATOM"
    altloc: str = ""
    occupancy: float = 1.0
    code: str = ""
    segment: str = ""
    element: str = "C"


OFFSETS = {"N": -1.2, "CA": 0.0, "C": 1.27, "O": 1.3, "OXT": 1.4, "CB": 0.1, "C9": -0.5}
HET = {"record": "HETATM"}
FREE = {"atoms": "N CA C O OXT", "y": 20.0}


def residue(name, number, atoms="N CA C O", at=None, **fields):
    """A residue on the x axis, bonded to those at the places `at` - 1 and `at` + 1."""
    at = number if at is None else at
    fields = {"b": round(10.01 + at, 2), **fields}
    return [Atom(each, name, number, 3.8 * at + OFFSETS[each], **fields) for each in atoms.split()]


def peptide(first=1, last=3, **fields):
    return [atom for n in range(first, last + 1) for atom in residue("ALA", n, **fields)]


def pdb(atoms):
    return "".join(
        f"{a.record:6}{serial:5}  {a.name:3}{a.altloc:1}{a.residue:4}{a.chain:1}{a.number:>4}"
        f"{a.code:1}   {a.x:8.3f}{a.y:8.3f}{1.125:8.3f}{a.occupancy:6.2f}{a.b:6.2f}      "
        f"{a.segment:4}{a.element:>2}  \n"
        for serial, a in enumerate(atoms, 1)
    )


def mmcif(atoms, without=(), header=""):
    columns = {
        "group_PDB": lambda a: a.record,
        "pdbx_PDB_model_num": lambda a: 1,
        "type_symbol": lambda a: a.element or "?",
        "label_atom_id": lambda a: a.name,
        "label_alt_id": lambda a: a.altloc or ".",
        "label_comp_id": lambda a: a.residue,
        "label_asym_id": lambda a: a.segment or "X",
        "label_seq_id": lambda a: a.number if a.record == "ATOM" else ".",
        "auth_asym_id": lambda a: a.chain or ".",
        "auth_seq_id": lambda a: a.number,
        "pdbx_PDB_ins_code": lambda a: a.code or "?",
        "Cartn_x": lambda a: f"{a.x:.3f}",
        "Cartn_y": lambda a: f"{a.y:.3f}",
        "Cartn_z": lambda a: "1.125",
        "occupancy": lambda a: a.occupancy,
        "B_iso_or_equiv": lambda a: f"{a.b:.2f}",
    }
    tags = [tag for tag in columns if tag not in without]
    lines = ["data_test", header, "loop_", *(f"_atom_site.{tag}" for tag in tags)]
    lines += [" ".join(str(columns[tag](atom)) for tag in tags) for atom in atoms]
    return "\n".join(lines) + "\n"


both_formats = pytest.mark.parametrize("write", [pdb, mmcif])


@pytest.fixture
def read(tmp_path):
    def read(content, name="test.pdb", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_structure(path, **options)

    return read


@both_formats
def test_fields_hold_the_files_own_decimals(read, write, capfd):
    content = gzip.compress(write(residue("MET", -1) + residue("GLY", -1, at=0, code="B")).encode())
    s = pickle.loads(pickle.dumps(read(content, "My.Protein.CIF.GZ")))
    assert s.positions.tolist() == [[-3.8, 0, 1.125], [0, 0, 1.125]]
    assert s.b_factors.tolist() == [9.01, 10.01]
    assert s.residue_number.tolist() == [-1, -1]
    assert s.residue_name.tolist() == ["MET", "GLY"]
    assert s.insertion_code.tolist() == ["", "B"]
    assert [type(name) for name in s.chain] == [str, str]
    assert s.chain.dtype == s.insertion_code.dtype == s.residue_name.dtype == object
    assert (s.protein_id, s.b_factor_note, s.method) == ("My.Protein", None, "")
    assert np.isnan([s.resolution, s.r_value]).all()
    assert s.content_hash == hashlib.sha256(content).hexdigest()
    assert capfd.readouterr() == ("", "")


# Which residues count

COUNTED = {
    "unknown name at the end": residue("ZZ9", 4, **HET),
    "unknown name, trace only": residue("ZZ9", 4, "CA"),
    "last residue with OXT": residue("MSE", 4, "N CA C O OXT", **HET),
    "standard name as HETATM, bonded": residue("GLY", 4, **HET),
    "hydroxy acid inside the chain": residue("ZZ9", 4, "CA C O CB", **HET) + peptide(5, 6),
    "unknown name between two gaps": residue("ZZ9", 6, **HET) + peptide(9, 11),
    "modified residue after a gap": residue("MSE", 7, **HET),
    "standard residue after a gap": residue("GLY", 7, "N CA C O OXT"),
    "HETATM moved to the end": peptide(5, 7) + residue("ZZ9", 4, **HET),
    "chain of HETATM": [a for n in (1, 2, 3) for a in residue("ZZ9", n, chain="B", y=9, **HET)],
    "CHARMM": residue("HSD", 50, "CA"),
    "AMBER": residue("CYX", 50, "CA") + residue("CHIE", 60, "CA"),
    "GROMOS": residue("LYSH", 50, "CA"),
    "element guessed as calcium": residue("GLY", 4, "CA", element="CA"),
}
LEFT_OUT = {
    "calcium as ATOM, beside the chain": residue("CA", 4, "CA", element=""),
    "CHARMM calcium": residue("CAL", 4, "CA", element=""),
    "ion by its element": residue("ION", 4, "CA", element="CA"),
    "water": residue("HOH", 4, "O"),
    "cap": residue("NMA", 4, "N CA"),
    "unknown cap": residue("ZZ9", 4, "N CA CB", **HET),
    "lipid": residue("PLM", 4, "C9 CA CB", **HET),
    "lipid, trace only": residue("PLM", 200, "CA", at=6),
    "cofactor": residue("SAH", 5, **HET),
    "free amino acid": residue("GLU", 4, **FREE, **HET),
    "free amino acid without OXT": residue("GLU", 5, **HET),
    "free amino acid as ATOM": residue("GLU", 4, **FREE),
    "free amino acid in its own chain": residue("GLU", 1, chain="L", **FREE),
    "free modified amino acid": residue("MSE", 301, at=6, **HET),
    "free modified amino acid, next number": residue("MSE", 4, y=20, **HET),
    "free dipeptide": residue("DAL", 6, **HET) + residue("DAL", 7, "N CA C OXT", **HET),
}


@both_formats
@pytest.mark.parametrize("case", COUNTED)
def test_residue_counts(read, write, case):
    atoms = peptide() + COUNTED[case]
    assert read(write(atoms)).residue_name.tolist() == [a.residue for a in atoms if a.name == "CA"]


@both_formats
@pytest.mark.parametrize("case", LEFT_OUT)
def test_ligand_does_not_count(read, write, case):
    assert read(write(peptide() + LEFT_OUT[case])).residue_name.tolist() == ["ALA"] * 3


def test_ligand_between_renumbered_chains_without_ids(read):
    atoms = peptide(chain="") + residue("GLU", 4, chain="", **FREE) + peptide(5, 7, chain="")
    assert read(pdb(atoms)).residue_number.tolist() == [1, 2, 3, 5, 6, 7]


def test_ter_and_end_change_nothing(read):
    parts = [pdb(peptide()), pdb(residue("MSE", 4, **HET)), pdb(residue("GLU", 5, **FREE, **HET))]
    for content in ("".join(parts), "TER\n".join(parts) + "END\n"):
        assert read(content).residue_number.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("atoms", ["CA", "N CA C O OXT"])
def test_single_residue(read, atoms):
    assert len(read(pdb(residue("GLY", 1, atoms))).positions) == 1


@both_formats
@pytest.mark.parametrize(
    ("occupancies", "name", "y"), [((0.3, 0.7), "SER", 2.5), ((0.5, 0.5), "PRO", 0)]
)
def test_highest_occupancy_then_first(read, write, occupancies, name, y):
    first = residue("PRO", 4, altloc="B", occupancy=occupancies[0])
    second = residue("SER", 4, altloc="A", occupancy=occupancies[1], y=2.5)
    interleaved = [atom for pair in zip(first, second, strict=True) for atom in pair]
    for atoms in (interleaved + peptide(5, 6), first + peptide(5, 6) + second):
        s = read(write(peptide() + atoms))
        assert s.residue_number.tolist() == [1, 2, 3, 4, 5, 6]
        assert (s.residue_name[3], s.positions[3, 1]) == (name, y)


def test_conformers_that_lost_their_letters(read):
    atoms = residue("SER", 1, "CA", occupancy=0.4) + residue("SER", 1, "CA", occupancy=0.6, y=0.3)
    assert read(pdb(atoms)).positions[:, 1].tolist() == [0.3]


@both_formats
@pytest.mark.parametrize("segments", [("", ""), ("PROA", "PROB")])
@pytest.mark.parametrize("altlocs", [[""], ["A", "B"]])
def test_numbers_that_come_round_again(read, write, segments, altlocs):
    atoms = [
        atom
        for y, segment in zip((0, 9), segments, strict=True)
        for altloc in altlocs
        for atom in peptide(chain="", y=y, segment=segment, altloc=altloc)
    ]
    s = read(write(atoms))
    assert s.residue_number.tolist() == [1, 2, 3] * 2
    assert s.chain.tolist() == [""] * 6


@pytest.mark.parametrize(
    ("number", "code", "value"),
    [("A000", "", 10_000), ("A00Z", "", 10_035), ("1234", "5", 12_345), ("271a", "", 10_010)],
)
def test_numbers_past_9999(read, number, code, value):
    s = read(pdb([Atom("CA", "ALA", number, 0.0, code=code)]))
    assert (s.residue_number[0], s.insertion_code[0]) == (value, "")


def test_overflowed_numbers_matter_only_in_the_protein(read):
    assert len(read(pdb([*peptide(), Atom("O", "HOH", "****", 50.0)])).positions) == 3
    with pytest.raises(InputError, match="in place of its number"):
        read(pdb([Atom("CA", "ALA", "****", 0.0)]))


def test_chain_id_of_two_letters_in_pdb_format(read):
    assert read(pdb(peptide()).replace("ALA A", "ALAXA")).chain.tolist() == ["XA"] * 3


@pytest.mark.parametrize("between", ["ENDMDL\nMODEL        2\n", "MODEL        2\n", "END\n"])
def test_first_model_only(read, between):
    s = read("MODEL        1\n" + pdb(peptide()) + between + pdb(peptide(y=9)))
    assert s.positions[:, 1].tolist() == [0, 0, 0]


def test_first_model_only_in_mmcif(read):
    rows = [line for line in mmcif(peptide(y=9)).splitlines(True) if line.startswith("ATOM")]
    s = read(mmcif(peptide()).replace("ATOM 1", "ATOM 7") + "".join(rows))
    assert s.positions[:, 1].tolist() == [0, 0, 0]


@both_formats
def test_chains(read, write):
    content = write(peptide() + peptide(1, 2, chain="a", y=9000) + peptide(1, 1, chain="C", y=9))
    assert read(content, chains=["a"]).positions[:, 1].tolist() == [9000, 9000]
    assert read(content, chains="C, A").chain.tolist() == ["A", "A", "A", "C"]
    with pytest.raises(InputError, match="chain 'Z'; the protein chains are 'A', 'C', 'a'"):
        read(content, chains=["A", "Z"])


def test_mmcif_with_only_the_required_columns(read):
    optional = "group_PDB pdbx_PDB_model_num type_symbol label_alt_id auth_asym_id auth_seq_id "
    optional += "pdbx_PDB_ins_code occupancy B_iso_or_equiv"
    s = read(mmcif(peptide() + residue("GLU", 9, **HET), without=optional.split()))
    assert s.residue_number.tolist() == [1, 2, 3]
    assert s.chain.tolist() == ["X"] * 3
    assert np.isnan(s.b_factors).all()


# How the file was saved

SAVED = {
    "CRLF": lambda t: t.replace("\n", "\r\n").encode(),
    "CR": lambda t: t.replace("\n", "\r").encode(),
    "UTF-8 mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16-LE unmarked": lambda t: t.encode("utf-16-le"),
    "UTF-16-BE unmarked": lambda t: t.encode("utf-16-be"),
    "UTF-32": lambda t: t.encode("utf-32"),
    "code page": lambda t: t.encode("cp1252"),
    "trimmed": lambda t: "\n".join(line.rstrip() for line in t.splitlines()).encode(),
    "indented": lambda t: t.replace("\n", "\n  ").encode(),
    "NUL padding": lambda t: t.encode() + bytes(50_001),
    "colours": lambda t: t.replace("GLY", "\x1b[01;31m\x1b[KGLY\x1b[m\x1b[K").encode(),
    "gzip of UTF-16": lambda t: gzip.compress(t.encode("utf-16")),
    "gzip twice": lambda t: gzip.compress(gzip.compress(t.encode())),
}


@pytest.mark.parametrize("case", SAVED)
def test_saving_changes_nothing(read, case):
    atoms = peptide() + residue("GLY", 4, "CA")
    plain = read(pdb(atoms))
    for content in (
        pdb(atoms),
        "REMARK   1 Ångström, Müller\n" + pdb(atoms),
        mmcif(atoms, header="_struct.title Müller"),
    ):
        s = read(SAVED[case](content), "misleading.cif.gz")
        assert_array_equal(s.positions, plain.positions)
        assert_array_equal(s.b_factors, plain.b_factors)


# Damage

GOOD = pdb(peptide())
PACKED = gzip.compress(GOOD.encode(), mtime=0)
DAMAGED = {
    "empty": (b"", "empty"),
    "blank": (" \n\0\0", "empty"),
    "web page": ("<html>404</html>", "not a PDB or mmCIF"),
    "binary": (bytes(range(256)) * 9, "not a PDB or mmCIF"),
    "zip": (b"PK\x03\x04" + GOOD.encode(), "zip file"),
    "cut gzip": (PACKED[:-12], "broken gzip"),
    "altered gzip": (PACKED[:40] + b"xx" + PACKED[42:], "broken gzip"),
    "header only": ("HEADER    HYDROLASE\n", "no atoms"),
    "CIF without atoms": ("data_x\n_cell.length_a 5\n", "no atoms"),
    "no protein": (pdb(residue("CA", 1, "CA") + residue("HOH", 2, "O")), "no protein"),
    "ligand only": (pdb(residue("GLU", 1, **FREE, **HET)), "no protein"),
    "no residue names": (mmcif(peptide(), without=["label_comp_id"]), "label_comp_id"),
    "cut in a later model": (GOOD + "ENDMDL\n" + GOOD[:40], "line 14 is cut"),
    "cut row": (mmcif(peptide())[:-16], "cut off"),
    "cut last column": (mmcif(peptide(), without=["occupancy", "B_iso_or_equiv"])[:-2], "cut off"),
}


@pytest.mark.parametrize("case", DAMAGED)
def test_error_is_one_line_with_file_and_cause(read, tmp_path, case):
    content, cause = DAMAGED[case]
    with pytest.raises(InputError) as caught:
        read(content)
    file, _, message = str(caught.value).partition(": ")
    assert file == str(tmp_path / "test.pdb")
    assert cause in message
    assert "\n" not in message


def test_missing_file_and_folder(tmp_path):
    for path in (tmp_path / "absent.pdb", tmp_path):
        with pytest.raises(InputError, match="cannot be read"):
            read_structure(path)


@both_formats
@pytest.mark.parametrize("junk", ["nan", "inf", "********", "1.2x5", "?", "1e999"])
@pytest.mark.parametrize("value", ["   7.600", "   6.400"], ids=["CA", "N"])
def test_coordinate_that_is_no_number(read, write, junk, value):
    value = value if write is pdb else value.strip()
    with pytest.raises(InputError, match=r"(line|row) [56]\b.*finite"):
        read(write(peptide()).replace(value, junk.rjust(len(value))))


def test_coordinate_too_wide_for_its_columns(read):
    wide = pdb([Atom("CA", "ALA", 1, -9000.125, y=9000.125)]).replace("   1.125", "9000.125")
    with pytest.raises(InputError, match="columns 31-54"):
        read(wide)
    narrowed = wide.replace("-9000.125", "-9000.12")
    assert read(narrowed).positions.tolist() == [[-9000.12, 9000.125, 9000.125]]


def test_every_cut_of_the_last_line(read):
    *lines, last = pdb(peptide(atoms="CA")).splitlines(keepends=True)
    for length in range(4, 54):
        with pytest.raises(InputError, match="line 3 is cut off"):
            read("".join(lines) + last[:length])
    for length in range(54, 81):
        s = read("".join(lines) + last[:length])
        assert_array_equal(s.b_factors, [11.01, 12.01, 13.01 if length >= 66 else np.nan])


def test_mmcif_cut_inside_the_last_b_factor(read):
    assert_array_equal(read(mmcif(peptide(atoms="CA"))[:-5]).b_factors, [11.01, 12.01, np.nan])


@both_formats
@pytest.mark.parametrize("junk", ["*****", "  nan", "  inf", "12.x1"])
def test_b_factor_that_is_no_number(read, write, junk):
    s = read(write(peptide()).replace("12.01", junk))
    assert_array_equal(s.b_factors, [11.01, np.nan, 13.01])
    assert "some residues" in s.b_factor_note


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_size_limit_applies_after_decompression(read, monkeypatch, pack):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 2**20)
    content = GOOD.encode().ljust(2**20)
    assert len(read(pack(content)).positions) == 3
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read(pack(content + b" "))


@pytest.mark.parametrize("record", ["ATOM", "HETATM"])
def test_residue_limit_applies_after_the_choice_of_chains(read, monkeypatch, record):
    monkeypatch.setattr(structure, "MAX_RESIDUES", 3)
    content = pdb(peptide() + [replace(a, chain="B", y=9, record=record) for a in peptide()])
    assert len(read(content, chains="B").positions) == 3
    with pytest.raises(InputError, match="6 residues are more than the limit of 3"):
        read(content)


# The header and the B column

XRAY = "EXPDTA    X-RAY DIFFRACTION\n"
CELL = "CRYST1   52.000   58.600   61.900  90.00  90.00  90.00 P 21 21 21    8\n"
NO_CELL = "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n"


@pytest.mark.parametrize(
    ("header", "note"),
    [
        ("TITLE     ALPHAFOLD MONOMER V2.0 PREDICTION FOR CRYSTAL PROTEIN\n" + NO_CELL, "pLDDT"),
        ("TITLE     ESMFOLD V1\nTITLE    2 PREDICTION FOR INPUT\n" + CELL, "pLDDT"),
        ("REMARK   1 Predicted with ColabFold\n" + NO_CELL, "pLDDT"),
        ("REMARK   1 B column is pLDDT\n" + CELL, "pLDDT"),
        ("PARENT N/A\n", "pLDDT"),
        ("EXPDTA    THEORETICAL MODEL\n", "computed model"),
        ("EXPDTA    SOLID-STATE NMR\n" + CELL, "NMR"),
        ("TITLE     NMR STRUCTURE OF A TOXIN\n" + NO_CELL, "NMR"),
        ("REMARK 210 EXPERIMENTAL DETAILS\n", "NMR"),
        ("TITLE     ALPHAFOLD PREDICTION FOR A TOXIN CONFIRMED\n" + XRAY, None),
        ("TITLE     UNLIKE THE NMR MODEL\nREMARK 200 STARTING MODEL: ALPHAFOLD\n" + XRAY, None),
        ("EXPDTA    ELECTRON MICROSCOPY\nREMARK   3 TRIMMED BY PLDDT\n" + NO_CELL, None),
        ("EXPDTA    X-RAY DIFFRACTION; SOLUTION NMR\n", None),
        ("REMARK   3   R VALUE     (WORKING SET) : 0.2\nREMARK   3 PLDDT > 70\n", None),
        ("REMARK   1 STARTED FROM ALPHAFOLD\n" + CELL, None),
        ("TITLE     CRYSTAL STRUCTURE, COMPARED WITH NMR AND ALPHAFOLD\n", None),
        ("REMARK   1  REF    J.BIOMOL.NMR\nREMARK   1 BOLTZMANN\n", None),
        ("_exptl.method 'SOLUTION NMR'", "NMR"),
        ("_ma_qa_metric.type pLDDT", "pLDDT"),
        ("_software.name AlphaFold", "pLDDT"),
        ("_software.name AlphaFold\n_exptl.method 'X-RAY DIFFRACTION'", None),
    ],
)
def test_header_decides_what_the_b_column_is(read, header, note):
    s = read(mmcif(peptide(), header=header) if header.startswith("_") else header + GOOD)
    if note is None:
        assert s.b_factor_note is None
        assert s.b_factors.tolist() == [11.01, 12.01, 13.01]
    else:
        assert note in s.b_factor_note
        assert np.isnan(s.b_factors).all()


def test_constant_and_absent_columns_are_nan(read):
    absent = "".join(line[:54] + "\n" for line in GOOD.splitlines())
    for content, note in ((pdb(peptide(b=20)), "constant"), (absent, "no B-factors")):
        s = read(content)
        assert note in s.b_factor_note
        assert np.isnan(s.b_factors).all()


def test_tiny_b_factors_are_real(read):
    s = read(pdb(peptide(1, 2, b=0.04) + peptide(3, 3, b=0.05)))
    assert s.b_factors.tolist() == [0.04, 0.04, 0.05]


def test_one_residue_is_judged_by_all_its_atoms(read):
    assert read(pdb(residue("GLY", 1, "N", b=5) + residue("GLY", 1, "CA", b=7))).b_factors == [7]


def test_resolution_and_r_value(read):
    remarks = (
        "REMARK   2 RESOLUTION.    1.70 ANGSTROMS.\n"
        "REMARK   3   FREE R VALUE                     : 0.253\n"
        "REMARK   3   R VALUE     (WORKING + TEST SET) : 0.220\n"
        "REMARK   3   R VALUE            (WORKING SET) : 0.215\n"
    )
    items = (
        "_exptl.method 'X-ray diffraction'\n_refine.ls_d_res_high 1.70\n"
        "_refine.ls_R_factor_obs 0.220\n_refine.ls_R_factor_R_work 0.215"
    )
    for content in (XRAY + remarks + GOOD, mmcif(peptide(), header=items)):
        s = read(content)
        assert (s.method, s.resolution, s.r_value) == ("X-RAY DIFFRACTION", 1.7, 0.215)
    unknown = read("REMARK   2 RESOLUTION. NOT APPLICABLE.\nREMARK   3   R VALUE : NULL\n" + GOOD)
    assert np.isnan([unknown.resolution, unknown.r_value]).all()
