"""What a bucket's error means. Its text holds the access key and the bucket's name, so only its code is kept."""

import re
from typing import NamedTuple

from edge.http.errors import UpstreamError
from edge.http.headers import Headers

_CODE = re.compile(rb"<Code>\s*([\w.]{1,64})\s*</Code>")
_REGION = re.compile(rb"<Region>\s*([\w-]{1,63})\s*</Region>")
# Without the right to list, S3 says AccessDenied of a missing key.
_MISSING = ("AccessDenied", "NoSuchKey")
_NO_NAME = ("KeyTooLongError", "InvalidURI", "InvalidObjectName", "XMinioInvalidObjectName")
_MENDS = {
    code: mend
    for codes, mend in {
        "InvalidAccessKeyId": "it does not know `access_key`",
        "SignatureDoesNotMatch": "`secret_key` is wrong, or a proxy on the way changes the Host or the path",
        "ExpiredToken InvalidToken TokenRefreshRequired": "give it a new `session_token`, and reload",
        "RequestTimeTooSkewed": "set this machine's clock",
        "NoSuchBucket InvalidBucketName": "check the bucket's name, `endpoint` and `addressing`",
        "AuthorizationHeaderMalformed PermanentRedirect TemporaryRedirect IllegalLocationConstraintException "
        "InvalidRegion InvalidRegionName": "check `region` and `endpoint`",
        "InvalidObjectState": "an object is archived; restore it",
    }.items()
    for code in codes.split()
}


class Fault(NamedTuple):
    """A bucket's answer that is no object."""

    status: int
    code: str
    # Where the bucket says that it is.
    region: str

    @classmethod
    def read(cls, status: int, headers: Headers, body: bytes) -> "Fault":
        code = _CODE.search(body)
        region = _REGION.search(b"%b<Region>%b</Region>" % (body, headers.get(b"x-amz-bucket-region", b"")))
        return cls(status, code[1].decode() if code else "", region[1].decode() if region else "")

    @property
    def is_missing(self) -> bool:
        return self.code in (*_MISSING, *_NO_NAME) or (self.status == 404 and self.code not in _MENDS)

    @property
    def may_be_the_clients(self) -> bool:
        """Some servers refuse a malformed range or date, which HTTP says to ignore."""
        return self.status in (400, 501) and not self.is_missing and self.code not in _MENDS

    def explain(self, region: str) -> str:
        """For the log. `region` is the one that was signed for."""
        said = f"the bucket answered {self.status} {self.code}".rstrip()
        if self.region and self.region != region:
            return f'{said}: it is not in {region}; set region = "{self.region}"'
        if self.code in _MENDS:
            return f"{said}: {_MENDS[self.code]}"
        return said if self.code or self.status >= 500 else f"{said}, and not as S3 does; check `endpoint`"


class BucketError(UpstreamError):
    """The bucket gave neither the object nor word that it is missing. The cause has been logged."""

    def __init__(self, fault: Fault) -> None:
        if fault.status >= 500 or fault.status == 429:
            super().__init__("destination_unavailable", f"the origin answered {fault.status}")
        else:
            super().__init__("proxy_configuration_error", "the origin refused the edge, whose log says why")
