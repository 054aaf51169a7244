import { randomBytes, randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { bytesOf, collect } from "../../system/bytes.ts";
import { sha256 } from "../../system/digest.ts";

/** What every blob store has to do. */
export function blobsContract(make) {
  const shelfOf = (shelf = "objects") => ({ ownerUid: randomUUID(), shelf });
  const namesOn = async (shelf) => (await make().list(shelf)).map(({ name }) => name);

  test.each([0, 5, 8 * 2 ** 20, 17 * 2 ** 20 + 1])("keeps %d bytes whole", async (size) => {
    const [id, content] = [{ ...shelfOf(), name: "blob" }, randomBytes(size)];
    async function* inPieces() {
      for (let at = 0; at < size; at += 100_000) yield content.subarray(at, at + 100_000);
    }
    expect(await make().put(id, inPieces())).toEqual({ size, sha256: sha256(content) });
    expect(await make().size(id)).toBe(size);
    expect(sha256(await collect(make().read(id)))).toBe(sha256(content));
  });

  test("gives back any name, and keeps shelves and owners apart", async () => {
    const shelf = shelfOf();
    const names = [
      "..",
      ".hidden",
      "a b+c",
      "a/b",
      "it's <&>",
      "sha256:00",
      "x.partial",
      "é%41(*)!",
    ];
    for (const name of names) await make().put({ ...shelf, name }, bytesOf(name));
    expect(await namesOn(shelf)).toEqual(names);
    for (const name of names) {
      expect(String(await collect(make().read({ ...shelf, name })))).toBe(name);
      expect(await make().touch({ ...shelf, name }, Date.now())).toBe(true);
    }
    expect([await namesOn({ ...shelf, shelf: "logs" }), await namesOn(shelfOf())]).toEqual([
      [],
      [],
    ]);
  });

  test.each([10, 9 * 2 ** 20])(
    "a stream that fails after %d bytes leaves what was there",
    async (size) => {
      const id = { ...shelfOf(), name: "blob" };
      await make().put(id, bytesOf("before"));
      async function* failing() {
        yield Buffer.alloc(size);
        throw new Error("cut off");
      }
      await expect(make().put(id, failing())).rejects.toThrow("cut off");
      await make().removeAbandonedUploads();
      expect([String(await collect(make().read(id))), await namesOn(id)]).toEqual([
        "before",
        ["blob"],
      ]);
    },
  );

  test("says that a blob is not there", async () => {
    const id = { ...shelfOf(), name: "nothing" };
    expect([await make().size(id), await make().touch(id, Date.now())]).toEqual([undefined, false]);
    await expect(collect(make().read(id))).rejects.toMatchObject({ code: "ENOENT" });
    await make().remove(id);
  });

  test("removes a blob, or all of one owner's", async () => {
    const [gone, kept] = [shelfOf(), shelfOf()];
    for (const shelf of [gone, kept, { ...gone, shelf: "logs" }]) {
      for (const name of ["a", "b"]) await make().put({ ...shelf, name }, bytesOf(name));
    }
    await make().remove({ ...kept, name: "a" });
    await make().removeOwner(gone.ownerUid);
    expect(await make().list(kept)).toEqual([
      { name: "b", size: 1, touchedAt: expect.closeTo(Date.now(), -5) },
    ]);
    expect(await make().owners()).toContain(kept.ownerUid);
    expect(await make().owners()).not.toContain(gone.ownerUid);
  });
}
