"""Naming a file that cannot be read, with the way to convert it."""

import re
from pathlib import Path

_FFMPEG = "convert it with `ffmpeg -i FILE -c:a pcm_f32le NEW.wav`"
_AS_CSV = "save its samples as CSV"
_PANDAS = "read it with pandas, and give faintwatch.analyse the DataFrame or save that as CSV"
_NO_SAMPLES = "it holds no samples"

_KINDS: tuple[tuple[str, bytes | None, str, str], ...] = (
    # What it is, how it begins, its suffixes, and what to do.
    ("a Faintwatch model", rb"PK\x03\x04.{26}model\.json", ".model", "give it with --model"),
    (
        "a NumPy .npz archive",
        rb"PK\x03\x04.{26}[^\0]{1,99}\.npy",
        ".npz",
        "save the samples alone, with numpy.save",
    ),
    (
        "a spreadsheet",
        rb"PK\x03\x04.*(?:xl/|opendocument\.spread)|\xd0\xcf\x11\xe0",
        ".xlsx .xls .ods",
        _AS_CSV,
    ),
    ("a zip archive", rb"PK\x03\x04", ".zip", "unpack it first, with unzip"),
    ("a tar archive", rb".{257}ustar", ".tar .tgz", "unpack it first, with tar -xf"),
    (
        "a compressed file",
        rb"BZh\d|\xfd7zXZ\0|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!",
        ".bz2 .xz .zst .7z .rar",
        "unpack it first",
    ),
    ("MP4 or M4A", rb".{4}ftyp", ".mp4 .m4a .mov .aac", _FFMPEG),
    ("Matroska or WebM", rb"\x1a\x45\xdf\xa3", ".mkv .mka .webm", _FFMPEG),
    ("an AVI video", rb"RIFF.{4}AVI ", ".avi", _FFMPEG),
    ("Windows Media", rb"\x30\x26\xb2\x75\x8e\x66", ".wma .wmv .asf", _FFMPEG),
    ("WavPack", rb"wvpk", ".wv", "convert it with `wvunpack FILE`"),
    ("Monkey's Audio", rb"MAC \x96\x0f", ".ape", _FFMPEG),
    ("DSD audio", rb"DSD \x1c|FRM8", ".dsf .dff", _FFMPEG),
    ("NIST SPHERE audio", rb"NIST_1A", ".sph", "convert it with `sox FILE NEW.wav`"),
    ("a SoundTrap's compressed file", None, ".sud", "unpack it to WAV with the SoundTrap Host program"),
    ("a Song Meter's compressed file", rb"WAac", ".wac .w4v", "convert it to WAV with Kaleidoscope"),
    ("an Audacity project", None, ".aup .aup3", "export it from Audacity as WAV"),
    ("Parquet", rb"PAR1", ".parquet", _PANDAS),
    ("Arrow or Feather", rb"ARROW1|FEA1", ".feather .arrow", _PANDAS),
    ("an SQLite database", rb"SQLite format 3", ".sqlite", _PANDAS),
    (
        "a Python pickle",
        rb"\x80[\x04\x05]\x95",
        ".pkl .pickle",
        "it could run code; if you trust it, load it and use numpy.save",
    ),
    ("classic NetCDF", rb"CDF[\x01\x02\x05]", ".nc .cdf", "convert it with `nccopy -k nc4 FILE NEW.nc`"),
    ("HDF4", rb"\x0e\x03\x13\x01", ".hdf .h4", "convert it with `h4toh5 FILE`"),
    ("a MATLAB 4 file, or a damaged one", None, ".mat", "save it again from MATLAB, with -v7.3"),
    ("a TDMS index", rb"TDSh", ".tdms_index", "give the .tdms file beside it"),
    (
        "EDF or BDF",
        rb"0 {7}[ -~]{160}\d\d\.\d\d\.\d{4}\.|\xffBIOSEMI",
        ".edf .bdf",
        "read it with MNE or pyEDFlib, and use numpy.save",
    ),
    ("ASAM MDF", rb"MDF {5}|UnFinMF ", ".mf4 .mdf", "export it as CSV or HDF5 with asammdf"),
    ("a Universal File", rb" {4}-1 *\r?\n {4}58", ".uff .unv", "read it with pyuff, and use numpy.save"),
    ("a Dewesoft file", None, ".dxd .d7d .dxz", "export it from Dewesoft as CSV or MATLAB"),
    ("a Campbell TOB file", rb'"TOB[123]"', "", "convert it to TOA5 with CardConvert"),
    ("a MIDAS BLUE file", rb"BLUE(?:EEEI|IEEE)", "", "convert it with `sigmf_convert`"),
    (
        "a packet capture",
        rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n",
        ".pcap .pcapng",
        "save the samples that it carries as SigMF",
    ),
    ("FITS", rb"SIMPLE  =", ".fits", "read it with Astropy, and use numpy.save"),
    ("a picture", rb"\x89PNG|\xff\xd8\xff[\xe0\xe1]|GIF8[79]a", ".png .jpg .jpeg", _NO_SAMPLES),
    ("a PDF document", rb"%PDF-", ".pdf", _NO_SAMPLES),
    ("XML", rb"(?:\xef\xbb\xbf)?<\?xml", ".xml", _AS_CSV),
    ("JSON", rb'\s*(?:\[\s*)?\{\s*"', ".json .jsonl", _PANDAS),
)
_OURS = ".wav .flac .aif .aiff .caf .w64 .ogg .mp3 .mseed .miniseed .sac .npy .h5 .hdf5 .tdms .lvm .csv .tsv"


def by_mark(path: Path, head: bytes) -> str | None:
    """A sentence on what the file is and what to do, if it begins as a known format does."""
    for name, mark, _, advice in _KINDS:
        if mark and re.match(mark, head, re.DOTALL):
            return f"{path} is {name}, not a format that Faintwatch reads; {advice}"
    return None


def by_suffix(path: Path) -> str | None:
    suffix = path.suffix.lower()
    if suffix in _OURS.split():
        return f"{path} does not begin as a {suffix} file does, so it is damaged or misnamed"
    for name, _, suffixes, advice in _KINDS:
        if suffix in suffixes.split():
            return f"{path} is {name}, not a format that Faintwatch reads; {advice}"
    return None
