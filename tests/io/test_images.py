import io
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import pytest
from PIL import Image, ImageOps

from belieftorch.io import ImageFolder, archives, images, read_image


def save(path, image=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (image or Image.new("RGB", (8, 6), "red")).save(path, **options)
    return path


@pytest.mark.parametrize(
    ("name", "image", "colour"),
    [
        ("grey.jpg", Image.new("L", (8, 6), 100), (100, 100, 100)),
        ("cmyk.jpg", Image.new("CMYK", (8, 6), (0, 255, 255, 0)), (255, 0, 0)),
        ("palette.gif", Image.new("RGB", (8, 6), "blue").convert("P"), (0, 0, 255)),
        ("opaque.png", Image.new("RGBA", (8, 6), (9, 99, 199, 255)), (9, 99, 199)),
        ("clear.png", Image.new("RGBA", (8, 6), (9, 99, 199, 0)), (255, 255, 255)),
        ("deep.png", Image.new("I;16", (8, 6), 257 * 100), (100, 100, 100)),
        ("float.tif", Image.new("F", (8, 6), 0.4), (102, 102, 102)),
        ("bits.png", Image.new("1", (8, 6), 1), (255, 255, 255)),
    ],
)
def test_every_mode_reads_as_rgb(tmp_path, name, image, colour):
    found = read_image(save(tmp_path / name, image))
    assert found.mode == "RGB"
    assert np.allclose(found.getpixel((3, 3)), colour, atol=2)


def test_a_phone_photo_is_found_and_upright(tmp_path):
    photo, exif = Image.new("RGB", (32, 16), "blue"), Image.Exif()
    photo.paste("red", (0, 0, 16, 16))
    exif[0x0112] = 6
    save(tmp_path / "cat/IMG_1.JPG", photo, exif=exif)
    image, label = ImageFolder(tmp_path)[0]
    assert (image.size, label) == ((16, 32), 0)
    assert np.argmax(image.getpixel((8, 4))) == 0


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_odd_tag_does_not_stop_a_photo_being_turned_once(tmp_path, orientation):
    def exif(*entries):
        tags = [struct.pack("<HHI4s", *entry) for entry in entries]
        return b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(tags)) + b"".join(tags) + bytes(4)

    turn, resolution = (0x0112, 3, 1, bytes([orientation])), (0x011A, 2, 3, b"72")
    noise = Image.effect_noise((16, 8), 50).convert("RGB")
    plain = ImageOps.exif_transpose(Image.open(save(tmp_path / "a.jpg", noise, exif=exif(turn))))
    found = read_image(save(tmp_path / "b.jpg", noise, exif=exif(turn, resolution)))
    assert np.array_equal(found, plain)
    assert np.array_equal(images.as_image(found, "again"), plain)


RAMP = np.linspace(0, 1, 1024).reshape(32, 32)


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_any_depth_in_sixteen_bits_gives_the_picture(tmp_path, bits):
    values = (RAMP * (2**bits - 1)).astype(np.uint16)
    values[-1, -1] = 65535  # a hot pixel
    for source in save(tmp_path / "a.tif", Image.fromarray(values)), np.dstack([values] * 3):
        assert np.allclose(np.array(images.as_image(source, ""))[..., 0], 255 * RAMP, atol=1)


def test_twelve_bit_colour_keeps_its_shades():
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    colours = np.dstack([RAMP, RAMP.T, 1 - RAMP])
    rows = b"".join(b"\0" + row.tobytes() for row in (4095 * colours).astype(">u2"))
    header = chunk(b"IHDR", struct.pack(">2I5B", 32, 32, 16, 2, 0, 0, 0))
    png = b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    assert np.allclose(read_image(png), 255 * colours, atol=1)


@pytest.mark.parametrize("odd", [1.02, 40, np.nan, np.inf])
def test_floats_give_the_picture_or_are_refused(tmp_path, odd):
    values = RAMP.astype(np.float32)
    values[0, 0] = odd
    found = read_image(save(tmp_path / "a.tif", Image.fromarray(values)))
    assert np.allclose(np.array(found)[1:, :, 0], 255 * RAMP[1:], atol=1)
    with pytest.raises(ValueError, match=r"b\.tif.*negative.*rescale"):
        read_image(save(tmp_path / "b.tif", Image.fromarray(80 * values - 80)))


def test_a_folder_s_images_share_one_scale(tmp_path):
    for name, shade in ("bright", 3276), ("dark", 819):
        save(tmp_path / name / "1.tif", Image.new("I;16", (8, 6), shade))
    assert [image.getpixel((0, 0))[0] for image, _ in ImageFolder(tmp_path)] == [204, 51]
    assert read_image(tmp_path / "dark/1.tif", white=4095).getpixel((0, 0))[0] == 51


@pytest.mark.parametrize("colour", ["white", "black", "grey"])
def test_a_shape_on_a_transparent_ground_shows(tmp_path, colour):
    icon = Image.new("RGBA", (8, 8))
    icon.paste(colour, (2, 2, 6, 6))
    found = read_image(save(tmp_path / "a.png", icon)).convert("L")
    assert abs(found.getpixel((4, 4)) - found.getpixel((0, 0))) > 120


@pytest.mark.parametrize("mask", ["a.png", "a_mask.png", "masks/a.png"])
def test_a_mask_is_no_example(tmp_path, mask):
    photo, _ = save(tmp_path / "cat/a.JPG"), save(tmp_path / "cat" / mask)
    with pytest.raises(ValueError, match=r"a photo and its mask.*pattern="):
        ImageFolder(tmp_path)
    assert ImageFolder(tmp_path, pattern="*.jpg").paths == [photo]
    assert len(ImageFolder(tmp_path, pattern="*")) == 2


def test_what_systems_leave_behind_is_ignored(tmp_path):
    for name in ["b/1.png", "b/deep/2.png", "a/1.png", "a/._1.png", "__MACOSX/a/1.png"]:
        save(tmp_path / name)
    save(tmp_path / ".ipynb_checkpoints/1.png")
    save(tmp_path / "a/.ipynb_checkpoints/1.png")
    (tmp_path / ".DS_Store").touch()
    (tmp_path / "a/Thumbs.db").touch()
    (tmp_path / "b/loop").symlink_to(tmp_path / "b")
    folder = ImageFolder(tmp_path)
    assert (folder.classes, folder.labels) == (["a", "b"], [0, 1, 1])


def test_what_is_left_out_is_reported(tmp_path):
    save(tmp_path / "loose.png")
    with pytest.raises(ValueError, match="no class folders"):
        ImageFolder(tmp_path)
    save(tmp_path / "b/1.png")
    (tmp_path / "a").mkdir()
    with pytest.warns(UserWarning, match=r"a/ \(no images\), 1 images outside"):
        assert ImageFolder(tmp_path).classes == ["b"]


def test_unreadable_images_are_named(tmp_path, monkeypatch):
    noise = Image.effect_noise((64, 64), 50)
    cut = save(tmp_path / "cut.jpg", noise)
    cut.write_bytes(cut.read_bytes()[:-500])
    with pytest.raises(ValueError, match=r"cut\.jpg.*truncated"):
        read_image(cut)
    with pytest.raises(ValueError, match=r"program\.jpg.*known format"):
        read_image(save(tmp_path / "program.jpg", format="EPS"))
    with pytest.raises(ValueError, match=r"strip\.png.*1000 × 1"):
        read_image(save(tmp_path / "strip.png", Image.new("L", (1000, 1))))
    monkeypatch.setattr(images, "MAX_PIXELS", 4000)
    with pytest.raises(ValueError, match="64 × 64 pixels"):
        read_image(cut)


def pack(path, names, **attributes):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name in names:
                archive.writestr(name, b"data")
        return path
    with tarfile.open(path, "w:gz") as archive:
        for name in names:
            member = tarfile.TarInfo(name).replace(**attributes)
            member.type = tarfile.SYMTYPE if member.linkname else tarfile.REGTYPE
            member.size = 0 if member.linkname else 4
            archive.addfile(member, io.BytesIO(b"data"))
    return path


@pytest.mark.parametrize("name", ["a.zip", "a.tgz"])
def test_an_archive_unpacks_whole_or_not_at_all(tmp_path, name, monkeypatch):
    archive, out = tmp_path / name, tmp_path / "in/out"
    for outside in ["../../../escaped", str(tmp_path / "escaped"), "a\\..\\..\\escaped"]:
        with pytest.raises(ValueError, match="outside its folder"):
            archives.unpack_archive(pack(archive, ["a/1", outside]), out)
    whole = pack(archive, ["a/1", "./a/2"]).read_bytes()
    archive.write_bytes(whole[:-6])
    with pytest.raises(ValueError, match="cut off"):
        archives.unpack_archive(archive, out)
    archive.write_bytes(whole)
    with monkeypatch.context() as patch:
        patch.setattr(archives, "MAX_COMPRESSION", 0)
        with pytest.raises(ValueError, match="expands past"):
            archives.unpack_archive(archive, out)
    assert sorted(path.name for path in tmp_path.rglob("*")) == [name, "in"]
    assert (archives.unpack_archive(archive, out) / "a/2").read_bytes() == b"data"


def test_a_link_in_an_archive_is_refused(tmp_path):
    with pytest.raises(ValueError, match="is a link"):
        archives.unpack_archive(pack(tmp_path / "a.tgz", ["a"], linkname=".."), tmp_path / "out")
