"""AWS Signature Version 4, for S3 requests that have no query."""

import hashlib
import hmac
import time
from collections.abc import Mapping

from backbone.config.buckets import Keys

_ALGORITHM = "AWS4-HMAC-SHA256"
_NO_BODY = hashlib.sha256(b"").hexdigest()


def signed(
    method: str, path: str, fields: Mapping[str, str], keys: Keys, region: str, now: float
) -> dict[str, str]:
    """`fields` and those that sign them. `path` is encoded, and names are in lower case."""
    moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(now))
    covered = {"x-amz-content-sha256": _NO_BODY, "x-amz-date": moment, **fields}
    if keys.session_token:
        covered["x-amz-security-token"] = keys.session_token
    names = sorted(covered)
    lines, listed = [f"{name}:{covered[name]}" for name in names], ";".join(names)
    request = "\n".join([method, path, "", *lines, "", listed, covered["x-amz-content-sha256"]])
    scope = f"{moment[:8]}/{region}/s3/aws4_request"
    text = "\n".join([_ALGORITHM, moment, scope, hashlib.sha256(request.encode()).hexdigest()])
    digest = f"AWS4{keys.secret_key}".encode()
    for part in (*scope.split("/"), text):
        digest = hmac.digest(digest, part.encode(), "sha256")
    proof = f"Credential={keys.access_key}/{scope},SignedHeaders={listed},Signature={digest.hex()}"
    return {**covered, "authorization": f"{_ALGORITHM} {proof}"}
