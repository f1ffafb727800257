"""s3fs, mended for what real servers answer. Importing this needs the `s3` extra."""

import asyncio
from typing import Any

import s3fs

_DELETES_AT_ONCE = 32
_READS = ("get_object", "head_object")
_WORDS = {"NoSuchBucket": "The bucket does not exist", "AccessDenied": "Access denied"}


class S3(s3fs.S3FileSystem):
    async def _call_s3(self, method: str, *shared: Any, **arguments: Any) -> Any:
        try:
            return await super()._call_s3(method, *shared, **arguments)
        except OSError as error:
            if isinstance(error, PermissionError) and method in _READS and await self._is_absent(arguments):
                raise FileNotFoundError(f"{arguments['Bucket']}/{arguments['Key']}") from None
            _give_words(error)
            raise

    async def _bulk_delete(self, paths: list[str], **arguments: Any) -> Any:
        """Ceph refuses it to a user whose rights cover only a prefix."""
        try:
            return await super()._bulk_delete(paths, **arguments)
        except PermissionError:
            for start in range(0, len(paths), _DELETES_AT_ONCE):
                await asyncio.gather(*map(self._rm_file, paths[start : start + _DELETES_AT_ONCE]))
            return paths

    async def _is_absent(self, read: dict[str, Any]) -> bool:
        """To a user who may list only a prefix, a server says "denied" of a missing object too."""
        try:
            listed = await super()._call_s3(
                "list_objects_v2", Bucket=read["Bucket"], Prefix=read["Key"], MaxKeys=1
            )
        except PermissionError:
            return False
        return all(entry["Key"] != read["Key"] for entry in listed.get("Contents", ()))


def _give_words(error: OSError) -> None:
    """Ceph's errors have a code, and no message."""
    code = (getattr(error.__cause__, "response", None) or {}).get("Error", {}).get("Code")
    if code and not (error.strerror or any(isinstance(each, str) and each for each in error.args)):
        error.args = (_WORDS.get(code, code),)
