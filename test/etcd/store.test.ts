import { once } from "node:events";
import { connect, createServer } from "node:net";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { EtcdStore } from "../../api/store/etcd-store.ts";
import { UnavailableError } from "../../api/store/store.ts";
import { startEtcd, until, useLab } from "../support/lab.ts";
import { storeContract } from "../support/store-contract.ts";

const lab = useLab();
let etcd;
beforeAll(async () => void ([etcd] = await startEtcd([lab.local])));

storeContract(() => new EtcdStore({ urls: [etcd.url], prefix: `/${crypto.randomUUID()}` }));

describe("a write whose member goes away", () => {
  /** A store whose first member is lost when "fatal" is sent, and one that is not affected. */
  async function stores({ isDelivered, meanwhile = async () => {} }) {
    const prefix = `/${crypto.randomUUID()}`;
    const direct = new EtcdStore({ urls: [etcd.url], prefix });
    const member = createServer((client) => {
      const upstream = connect(Number(new URL(etcd.url).port), "127.0.0.1");
      for (const socket of [client, upstream]) socket.on("error", () => {});
      upstream.pipe(client);
      async function goAway(chunk) {
        upstream.unpipe(client);
        if (isDelivered) {
          upstream.write(chunk);
          await until("the write", async () => (await direct.get("k"))?.value === "fatal");
        }
        await meanwhile(direct);
        client.destroy();
        upstream.destroy();
      }
      client.on(
        "data",
        (chunk) => void (chunk.includes("fatal") ? goAway(chunk) : upstream.write(chunk)),
      );
    });
    await once(member.listen(0, "127.0.0.1"), "listening");
    const urls = [`http://127.0.0.1:${member.address().port}`, etcd.url];
    const store = new EtcdStore({ urls, prefix });
    onTestFinished(() => {
      for (const each of [store, direct, member]) each.close();
    });
    return { store, direct };
  }
  const fatal = { key: "k", value: "fatal", revision: 0 };

  test.each([false, true])(
    "is made once, and acknowledged (delivered: %s)",
    async (isDelivered) => {
      const { store, direct } = await stores({ isDelivered });
      const before = await direct.write({ ...fatal, value: "old" });
      const revision = await store.write({ ...fatal, revision: before });
      expect(revision).toBe(before + 1);
      expect(await direct.get("k")).toEqual({ ...fatal, revision });
    },
  );

  test("is acknowledged though its key has been written again", async () => {
    let first;
    const { store } = await stores({
      isDelivered: true,
      async meanwhile(direct) {
        first = await direct.get("k");
        await direct.write({ ...first, value: "later" });
      },
    });
    expect(await store.write(fatal)).toBe(first.revision);
    expect((await store.get("k")).value).toBe("later");
  });

  test("is not taken for another's write of the same value", async () => {
    const { store } = await stores({
      isDelivered: false,
      meanwhile: (direct) => direct.write(fatal),
    });
    await expect(store.write(fatal)).rejects.toThrow(UnavailableError);
  });
});
