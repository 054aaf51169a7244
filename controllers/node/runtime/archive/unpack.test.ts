import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { Header } from "tar";
import { afterAll, expect, test } from "vitest";
import { unpackArtifact, UnsafeArchive } from "./unpack.ts";

const folder = mkdtempSync(`${tmpdir()}/orchctl-`);
const outside = `${folder}/outside`;
mkdirSync(outside);
writeFileSync(`${outside}/private`, "private");
afterAll(() => rmSync(folder, { recursive: true }));

async function* archiveOf(...entries) {
  for (const { content = "", ...fields } of entries) {
    const block = Buffer.alloc(512 + Math.ceil(content.length / 512) * 512);
    new Header({
      type: "File",
      mode: 0o600,
      mtime: new Date(0),
      size: content.length,
      ...fields,
    }).encode(block);
    block.write(content, 512);
    yield block;
  }
  yield Buffer.alloc(1024);
}
const dir = (path) => ({ path, type: "Directory", mode: 0o700 });
const link = (path, linkpath, type = "SymbolicLink") => ({ path, linkpath, type });

test("keeps files, chains of links and the executable bit, and drops setuid", async () => {
  const entries = [
    dir("out/"),
    link("out/b", "tool"),
    link("out/a", "b"),
    { path: "out/tool", mode: 0o4700, content: "x".repeat(200_000) },
  ];
  const root = await unpackArtifact(archiveOf(...entries), `${folder}/in`);
  expect(readFileSync(`${root}/a`)).toHaveLength(200_000);
  expect(statSync(`${root}/tool`).mode & 0o7777).toBe(0o755);
});

test.each([
  ["a path with ..", [{ path: "../outside/x", content: "x" }]],
  ["an absolute path", [{ path: `${outside}/x`, content: "x" }]],
  [
    "a file through a link",
    [dir("out/"), link("out/l", outside), { path: "out/l/x", content: "x" }],
  ],
  ["a link through a link", [dir("out/"), link("out/l", outside), link("out/l/x", "y")]],
  ["a link with ..", [dir("out/"), link("../outside/x", "y")]],
  [
    "a file over a link",
    [dir("out/"), link("out/l", `${outside}/private`), { path: "out/l", content: "x" }],
  ],
  [
    "a folder over a link",
    [dir("out/"), link("out/l", outside), dir("out/l/"), { path: "out/l/x", content: "x" }],
  ],
  ["a hard link to the outside", [dir("out/"), link("out/h", "../outside/private", "Link")]],
  ["a link as its root", [link("out", outside)]],
])("refuses %s", async (_, entries) => {
  await expect(unpackArtifact(archiveOf(...entries), `${folder}/in`)).rejects.toThrow(
    UnsafeArchive,
  );
  expect(readdirSync(outside)).toEqual(["private"]);
});
