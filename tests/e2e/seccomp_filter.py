"""Reads the seccomp filter of a running process and works out its verdicts, making no call."""
import ctypes
import os
import struct

import pytest

ALLOW, ERRNO = 0x7fff0000, 0x00050000
X86_64, I386 = 0xc000003e, 0x40000003

_SEIZE, _INTERRUPT, _GET_FILTER, _DETACH = 0x4206, 0x4207, 0x420c, 17
_ptrace = ctypes.CDLL(None, use_errno=True).ptrace
_ptrace.argtypes = [ctypes.c_long, ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p]

# The instructions of classic BPF that libseccomp and runc emit.
_LOAD, _AND, _JUMP, _RETURN = 0x20, 0x54, 0x05, 0x06
_TESTS = {0x15: int.__eq__, 0x25: int.__gt__, 0x35: int.__ge__, 0x45: int.__and__}


def read(pid):
    """The process's only filter, as a list of instructions."""
    assert _ptrace(_SEIZE, pid, None, None) == 0, os.strerror(ctypes.get_errno())
    try:
        _ptrace(_INTERRUPT, pid, None, None)
        os.waitpid(pid, 0)
        program = ctypes.create_string_buffer(8 * 4096)
        count = _ptrace(_GET_FILTER, pid, 0, program)
    finally:
        _ptrace(_DETACH, pid, None, None)
    if count < 0:
        pytest.skip("this kernel does not show seccomp filters")
    return list(struct.iter_unpack("HBBI", program.raw[:8 * count]))


def verdict(program, call, first_argument=0, arch=X86_64):
    data = struct.pack("IIQ6Q", call, arch, 0, first_argument, 0, 0, 0, 0, 0)
    value = at = 0
    while True:
        code, if_true, if_false, operand = program[at]
        at += 1
        if code == _RETURN:
            return operand
        if code == _LOAD:
            value, = struct.unpack_from("I", data, operand)
        elif code == _AND:
            value &= operand
        elif code == _JUMP:
            at += operand
        else:
            at += if_true if _TESTS[code](value, operand) else if_false
