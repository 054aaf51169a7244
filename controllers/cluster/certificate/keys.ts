import type { Client } from "../../../api/client/client.ts";
import { Secrets, secretValue } from "../../../api/objects/secret.ts";
import { SYSTEM_NAMESPACE } from "../../../api/objects/well-known.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { sha256 } from "../../../system/digest.ts";

/** A private key in a Secret of the system namespace, so that whoever leads next has it too. */
export class StoredKey {
  readonly #client: Client;
  readonly #ref: { namespace: string; name: string };

  constructor(client: Client, use: "account" | "order", subject: string) {
    this.#client = client;
    this.#ref = {
      namespace: SYSTEM_NAMESPACE,
      name: `acme-${use}-${sha256(subject).slice(0, 16)}`,
    };
  }

  async read(): Promise<string | undefined> {
    return secretValue(await this.#client.find(Secrets, this.#ref), "key")?.toString();
  }

  async readOrCreate(create: () => Promise<string>): Promise<string> {
    const known = await this.read();
    if (known !== undefined) return known;
    const key = await create();
    await this.#client.create(Secrets, { metadata: this.#ref, stringData: { key } });
    return key;
  }

  async delete(): Promise<void> {
    await ignoreErrors(["NotFound"], this.#client.delete(Secrets, this.#ref));
  }
}
