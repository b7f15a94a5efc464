"""Bytes that cannot be foreseen without the key: AES-256 in counter mode, from `cryptography`."""

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes


def keystream(key: bytes, number: int, size: int) -> bytes:
    """Each `number` under 2⁶⁴ names another stream of the key."""
    start = modes.CTR(number.to_bytes(8, "big") + bytes(8))
    return Cipher(algorithms.AES256(key), start).encryptor().update(bytes(size))
