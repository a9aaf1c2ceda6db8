import pytest

from hdsa_dolfinx._core.text import read_text

pytestmark = pytest.mark.serial
TEXT = "β = 1,5\n温度\n\nend\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_ends(tmp_path, encoding, mark, end):
    (tmp_path / "a").write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(tmp_path / "a", max_bytes=100) == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a\r\ndébit".encode("cp1252"), "line 2 has the byte 0xe9"),
        (b"abc\0defg", "not a text file"),
        (b"x" * 101, "limit for this kind is 100 bytes"),
    ],
)
def test_refusals(tmp_path, data, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path / "a", max_bytes=100)


def test_a_legacy_code_page_may_be_let_through(tmp_path):
    (tmp_path / "a").write_bytes("a = 1 # débit".encode("cp1252"))
    assert read_text(tmp_path / "a", max_bytes=100, strict=False) == "a = 1 # débit"
