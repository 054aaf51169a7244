import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, utimesSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { collect } from "./bytes.ts";
import { membersOf, packPieces } from "./pack-pieces.ts";

function scratch() {
  const folder = mkdtempSync(join(tmpdir(), "orchctl-pieces-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

function tree() {
  const folder = scratch();
  mkdirSync(join(folder, "many"));
  for (let i = 0; i < 500; i++) writeFileSync(join(folder, "many", String(i)), `file ${i}`);
  writeFileSync(join(folder, "large"), Buffer.alloc(9 * 2 ** 20 + 1, "abc"));
  writeFileSync(join(folder, `é ${"long".repeat(50)}`), "");
  symlinkSync("/nowhere", join(folder, "link"));
  return folder;
}

const everything = () => ({ isWanted: true, mayHoldWanted: true });
const piecesOf = (folder) =>
  packPieces(membersOf(Buffer.from(folder), "root", everything), ({ mode }) => mode & 0o777);
const digestsOf = (folder) => piecesOf(folder).map(({ digest }) => digest);

test("the pieces, one after another, are an archive that tar unpacks to the same tree", async () => {
  const [from, to] = [tree(), scratch()];
  const input = Buffer.concat(
    await Promise.all(piecesOf(from).map((piece) => collect(piece.open()))),
  );
  execFileSync("tar", ["-x", "-C", to], { input });
  expect(String(execFileSync("diff", ["-r", "--no-dereference", from, join(to, "root")]))).toBe("");
});

test("times do not count, and an edit or a new file changes one piece", () => {
  const folder = tree();
  const before = digestsOf(folder);
  const changed = () => digestsOf(folder).filter((digest) => !before.includes(digest));
  expect(before.length).toBeGreaterThan(5);
  utimesSync(join(folder, "many/7"), 0, 0);
  expect(changed()).toEqual([]);
  writeFileSync(join(folder, "many/7"), "x".repeat(2000));
  expect(changed()).toHaveLength(1);
  writeFileSync(join(folder, "many/7a"), "new");
  expect(changed().length).toBeLessThanOrEqual(2);
});
