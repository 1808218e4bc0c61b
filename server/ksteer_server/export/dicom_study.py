"""The DICOM attributes that come from the MRD header. Values that DICOM would reject are left empty."""

import re
import time

from pydicom import Dataset
from pydicom.uid import generate_uid
from pydicom.valuerep import format_number_as_ds

from ksteer_gadgets.layout.placeholder import is_placeholder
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
_EMPTY = ("PositionReferenceIndicator", "ScanOptions", "EchoTrainLength", "Laterality")
_UID = r"(?=.{1,64}$)(0|[1-9]\d*)(\.(0|[1-9]\d*))+"
_ZONE = r"(?:Z|[+-]\d\d:?\d\d)?"
_DATE = rf"(\d{{4}})-?(\d\d)-?(\d\d){_ZONE}"
_TIME = rf"([01]\d|2[0-3]):?([0-5]\d):?([0-5]\d)(?:(\.\d{{1,6}})\d*)?{_ZONE}"


def decimals(*numbers: float) -> list[str]:
    return [format_number_as_ds(float(number)) for number in numbers]


def knows_timing(header: Header) -> bool:
    """The TR, TE and flip angle of Pulseq's placeholder header are not the sequence's."""
    return not is_placeholder(header.encodings[0])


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
            setattr(study, keyword, text.encode()[:length].decode(errors="ignore"))
    for keyword in _EMPTY:
        setattr(study, keyword, None)
    study.PatientBirthDate = field("subjectInformation/patientBirthdate", _DATE)
    study.PatientSex = field("subjectInformation/patientGender", "[MFO]")
    study.PatientPosition = field("measurementInformation/patientPosition", "[HF]F(S|P|DR|DL)")
    study.StudyDate = field("studyInformation/studyDate", _DATE) or time.strftime("%Y%m%d")
    study.StudyTime = field("studyInformation/studyTime", _TIME) or time.strftime("%H%M%S")
    study.SeriesDate = field("measurementInformation/seriesDate", _DATE) or study.StudyDate
    study.SeriesTime = field("measurementInformation/seriesTime", _TIME) or study.StudyTime
    study.StudyInstanceUID = field("studyInformation/studyInstanceUID", _UID) or generate_uid()
    study.FrameOfReferenceUID = field("measurementInformation/frameOfReferenceUID", _UID) or generate_uid()
    study.Modality, study.ScanningSequence, study.SequenceVariant = "MR", "RM", "NONE"
    study.RepetitionTime = decimals(header.tr_ms) if header.tr_ms and knows_timing(header) else None
    if header.flip_angle_deg and knows_timing(header):
        study.FlipAngle = decimals(header.flip_angle_deg)
    if tesla := field("acquisitionSystemInformation/systemFieldStrength_T", r"\d{1,2}(\.\d*)?([eE]-?\d)?"):
        study.MagneticFieldStrength = decimals(float(tesla))
    if header.larmor_frequency_hz:
        study.ImagingFrequency = decimals(header.larmor_frequency_hz / 1e6)
    return study
