// The few messages of BuildKit's that a build reads or writes hold only numbers, text and other messages.

/** A message's fields by number. One that holds a number is there, but empty. */
export class Message {
  readonly #fields = new Map<number, Buffer[]>();

  constructor(bytes: Buffer) {
    let at = 0;
    const varint = (): number => {
      let value = 0;
      for (let scale = 1; ; scale *= 128) {
        const byte = bytes.readUInt8(at++);
        value += (byte & 0x7f) * scale;
        if (byte < 0x80) return value;
      }
    };
    while (at < bytes.length) {
      const key = varint();
      const [number, type] = [key >>> 3, key & 7];
      if (type === VARINT) varint();
      const length = type === LENGTH_DELIMITED ? varint() : (FIXED_BYTES[type] ?? 0);
      const values = this.#fields.get(number) ?? [];
      values.push(bytes.subarray(at, (at += length)));
      this.#fields.set(number, values);
    }
  }

  has(number: number): boolean {
    return this.#fields.has(number);
  }

  bytes(number: number): Buffer {
    return this.#fields.get(number)?.at(-1) ?? Buffer.alloc(0);
  }

  text(number: number): string {
    return this.bytes(number).toString();
  }

  messages(number: number): Message[] {
    return (this.#fields.get(number) ?? []).map((bytes) => new Message(bytes));
  }
}

const VARINT = 0;
const LENGTH_DELIMITED = 2;
const FIXED_BYTES: Record<number, number> = { 1: 8, 5: 4 };

/** A message whose fields, from number 1 on, are these. */
export function encodeMessage(...values: (Buffer | number)[]): Buffer {
  return Buffer.concat(
    values.flatMap((value, i) =>
      typeof value === "number"
        ? [encodeVarint(((i + 1) << 3) | VARINT), encodeVarint(value)]
        : [encodeVarint(((i + 1) << 3) | LENGTH_DELIMITED), encodeVarint(value.length), value],
    ),
  );
}

function encodeVarint(value: number): Buffer {
  const bytes: number[] = [];
  let left = value;
  for (; left >= 0x80; left >>>= 7) bytes.push((left & 0x7f) | 0x80);
  return Buffer.from([...bytes, left]);
}
