import { archiveOfFile } from "../../../../system/tar.ts";

export const PAUSE_IMAGE = "orchctl-pause:1";

/** For each architecture, its ELF number and a loop around a system call that sleeps for ever. */
const PROGRAMS = {
  // mov eax, 34 (pause); syscall; jmp to the start
  x64: { machine: 62, code: "b8220000000f05ebf7" },
  // x0 to x3 = 0; x8 = 73 (ppoll); svc 0; b to the start
  arm64: { machine: 183, code: "000080d2010080d2020080d2030080d2280980d2010000d4faffff17" },
};

const BASE = 0x400000n;
const HEADERS = 64 + 56;

/** A static executable with one segment. */
function pauseProgram(): Buffer {
  if (process.arch !== "x64" && process.arch !== "arm64") {
    throw new Error(`sidecars and init containers are not supported on ${process.arch}`);
  }
  const { machine, code } = PROGRAMS[process.arch];
  const elf = Buffer.concat([Buffer.alloc(HEADERS), Buffer.from(code, "hex")]);
  elf.write("7f454c46020101", 0, "hex"); // 64-bit, little-endian, version 1
  elf.writeUInt16LE(2, 16); // an executable
  elf.writeUInt16LE(machine, 18);
  elf.writeUInt32LE(1, 20);
  elf.writeBigUInt64LE(BASE + BigInt(HEADERS), 24); // the entry point
  elf.writeBigUInt64LE(64n, 32); // where the segment's header is
  elf.writeUInt16LE(64, 52); // this header's size
  elf.writeUInt16LE(56, 54); // that header's size
  elf.writeUInt16LE(1, 56); // one segment
  elf.writeUInt32LE(1, 64); // which is loaded
  elf.writeUInt32LE(5, 68); // readable and executable
  elf.writeBigUInt64LE(BASE, 80);
  elf.writeBigUInt64LE(BigInt(elf.length), 96); // its size in the file
  elf.writeBigUInt64LE(BigInt(elf.length), 104); // and in memory
  elf.writeBigUInt64LE(0x10000n, 112); // its alignment
  return elf;
}

/** A root file system that holds only /pause. */
export function pauseArchive(): Buffer {
  return archiveOfFile("pause", pauseProgram(), 0o555);
}
