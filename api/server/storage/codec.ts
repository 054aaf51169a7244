import { createCipheriv, createDecipheriv, randomBytes } from "node:crypto";
import { getPath, isObject, parseJson, textAt } from "../../../system/json.ts";
import { BUILT_INS } from "../../objects/built-ins.ts";
import { resourceOf } from "../../objects/definition.ts";
import { type ApiObject, keyOf } from "../../objects/meta.ts";
import type { Entry } from "../../store/store.ts";

const OBJECTS = "objects/";
const SEALED = "aes-256-gcm:";
const NONCE_BYTES = 12;
const TAG_BYTES = 16;
const DEFINITIONS = new Map(BUILT_INS.map((definition) => [resourceOf(definition), definition]));

/** `objects/RESOURCE/NAMESPACE/NAME`, without the namespace for a kind that has none. */
export function storeKey(resource: string, key: string): string {
  return `${OBJECTS}${resource}/${key}`;
}

export function parseStoreKey(stored: string): { resource: string; key: string } | undefined {
  if (!stored.startsWith(OBJECTS)) return undefined;
  const slash = stored.indexOf("/", OBJECTS.length);
  return { resource: stored.slice(OBJECTS.length, slash), key: stored.slice(slash + 1) };
}

/** Objects are stored as JSON. A Secret is encrypted whole, annotations and all, and tied to its key. */
export class Codec {
  readonly #key: Buffer;

  constructor(key: Buffer) {
    this.#key = key;
  }

  encode(key: string, json: string): string {
    if (!key.startsWith(storeKey("secrets", ""))) return json;
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv("aes-256-gcm", this.#key, nonce).setAAD(Buffer.from(key));
    const sealed = Buffer.concat([cipher.update(json), cipher.final()]);
    return SEALED + Buffer.concat([nonce, cipher.getAuthTag(), sealed]).toString("base64");
  }

  /** Undefined if the row is damaged. */
  decode({ key, value, revision }: Entry): ApiObject | undefined {
    const json = value.startsWith(SEALED) ? this.#unseal(key, value) : value;
    const object = parseJson(json ?? "");
    if (!isWhole(object, key)) return undefined;
    object.metadata.resourceVersion = String(revision);
    return object;
  }

  #unseal(key: string, value: string): string | undefined {
    const raw = Buffer.from(value.slice(SEALED.length), "base64");
    if (raw.length < NONCE_BYTES + TAG_BYTES) return undefined;
    const decipher = createDecipheriv("aes-256-gcm", this.#key, raw.subarray(0, NONCE_BYTES), {
      authTagLength: TAG_BYTES,
    });
    decipher
      .setAAD(Buffer.from(key))
      .setAuthTag(raw.subarray(NONCE_BYTES, NONCE_BYTES + TAG_BYTES));
    const plain = decipher.update(raw.subarray(NONCE_BYTES + TAG_BYTES));
    try {
      return Buffer.concat([plain, decipher.final()]).toString();
    } catch {
      // The one failure of `final` is a tag that does not match.
      return undefined;
    }
  }
}

/** Whether it has the parts that every reader takes for granted. Checking all of it would slow each start. */
function isWhole(object: unknown, key: string): object is ApiObject {
  const name = textAt(object, "metadata", "name") ?? "";
  const namespace = textAt(object, "metadata", "namespace");
  if (textAt(object, "metadata", "uid") === undefined) return false;
  const place = parseStoreKey(key);
  if (place?.key !== keyOf({ name, namespace })) return false;
  const definition = DEFINITIONS.get(place.resource);
  if (definition === undefined) return true;
  const required = [
    ...(definition.schema.required ?? []),
    ...(definition.hasStatus ? ["status"] : []),
  ];
  return required.every((field) => isObject(getPath(object, [field])));
}
