"""The DICOM attributes that come from the MRD header. Values that DICOM would reject are left empty."""

import re
import time
import zlib

from pydicom import Dataset
from pydicom.uid import generate_uid
from pydicom.valuerep import format_number_as_ds

from ksteer_gadgets.mrd.header import Header
from ksteer_gadgets.text import one_line

TEXT_LENGTH = 64
_SHORT_TEXT_LENGTH = 16
_TEXTS = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "Manufacturer": "acquisitionSystemInformation/systemVendor",
    "ManufacturerModelName": "acquisitionSystemInformation/systemModel",
    "InstitutionName": "acquisitionSystemInformation/institutionName",
    "ProtocolName": "measurementInformation/protocolName",
    "StudyDescription": "studyInformation/studyDescription",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
}
_SHORT_TEXTS = {"StudyID": "studyInformation/studyID", "AccessionNumber": "studyInformation/accessionNumber"}
_EXAMINATION = (
    *(f"studyInformation/{name}" for name in ("studyDate", "studyInstanceUID", "studyID", "accessionNumber")),
    "measurementInformation/frameOfReferenceUID",
)
_SIEMENS_ID = re.compile(r"([^_]*_[^_]*_[^_]+)_(\d+)")
"""Scanner, patient and study, and then the measurement's number."""
_EMPTY = ("PositionReferenceIndicator", "ScanOptions", "EchoTrainLength", "Laterality")
_UID = r"(?=.{1,64}$)(0|[1-9]\d*)(\.(0|[1-9]\d*))+"
_ZONE = r"(?:Z|[+-]\d\d:?\d\d)?"
_DATE = rf"(\d{{4}})-?(\d\d)-?(\d\d){_ZONE}"
_TIME = rf"([01]\d|2[0-3]):?([0-5]\d):?([0-5]\d)(?:(\.\d{{1,6}})\d*)?{_ZONE}"


def decimals(*numbers: float) -> list[str]:
    return [format_number_as_ds(float(number)) for number in numbers]


def _examination(header: Header) -> list[str]:
    """What the scans of one examination have in common; empty if the header does not tell."""
    patient = "".join(header.fields.get(f"subjectInformation/patient{part}", "") for part in ("ID", "Name"))
    date, *names, frame = (header.fields.get(path, "") for path in _EXAMINATION)
    if (siemens := _SIEMENS_ID.fullmatch(header.measurement_id)) and header.is_siemens:
        return [patient, siemens[1]]
    if any(names):
        return [patient, date, *names]
    return [patient, frame] if frame else [patient, date] if patient and date else []


def number_of_scan(header: Header, traits: object) -> int:
    """The scanner's number for the scan. Without one, `traits` tell it from the others of its study."""
    counted = _SIEMENS_ID.fullmatch(header.measurement_id)
    for text in (
        header.fields.get("measurementInformation/initialSeriesNumber", ""),
        counted[2] if counted else "",
    ):
        if re.fullmatch(r"0*[1-9]\d{0,5}", text):
            return int(text)
    if not _examination(header):
        return 1
    return 1 + zlib.crc32(repr((header, header.fields, traits)).encode()) % 999_999


def study_of(header: Header) -> Dataset:
    """What all files share."""

    def field(path: str, pattern: str) -> str:
        found = re.fullmatch(pattern, header.fields.get(path, ""))
        return "" if not found else "".join(found.groups("")) if pattern in (_DATE, _TIME) else found[0]

    study = Dataset()
    study.SpecificCharacterSet = "ISO_IR 192"
    for texts, length in ((_TEXTS, TEXT_LENGTH), (_SHORT_TEXTS, _SHORT_TEXT_LENGTH)):
        for keyword, path in texts.items():
            text = one_line(header.fields.get(path, "")).replace("\\", "/")
            setattr(study, keyword, text[:length])
    for keyword in _EMPTY:
        setattr(study, keyword, None)
    study.PatientBirthDate = field("subjectInformation/patientBirthdate", _DATE)
    study.PatientSex = field("subjectInformation/patientGender", "[MFO]")
    study.PatientPosition = field("measurementInformation/patientPosition", "[HF]F(S|P|DR|DL)")
    study.StudyDate = field("studyInformation/studyDate", _DATE) or time.strftime("%Y%m%d")
    study.StudyTime = field("studyInformation/studyTime", _TIME) or time.strftime("%H%M%S")
    study.SeriesDate = field("measurementInformation/seriesDate", _DATE) or study.StudyDate
    study.SeriesTime = field("measurementInformation/seriesTime", _TIME) or study.StudyTime
    shared = _examination(header)
    study.StudyInstanceUID = field("studyInformation/studyInstanceUID", _UID) or generate_uid(
        entropy_srcs=[repr(shared)] if shared else None
    )
    study.FrameOfReferenceUID = field("measurementInformation/frameOfReferenceUID", _UID) or generate_uid()
    study.Modality, study.ScanningSequence, study.SequenceVariant = "MR", "RM", "NONE"
    if tesla := field("acquisitionSystemInformation/systemFieldStrength_T", r"\d{1,2}(\.\d*)?([eE]-?\d)?"):
        study.MagneticFieldStrength = decimals(float(tesla))
    if header.larmor_frequency_hz:
        study.ImagingFrequency = decimals(header.larmor_frequency_hz / 1e6)
    return study
