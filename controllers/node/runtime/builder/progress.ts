import { textAt } from "../../../../system/json.ts";
import { Message } from "./protobuf.ts";

/** The numbers of the fields of BuildKit's StatusResponse, and of the messages in it. */
const Status = { vertexes: 1, logs: 3 };
const Vertex = { digest: 1, name: 3, cached: 4, started: 5, error: 7 };
const VertexLog = { vertex: 1, data: 4 };

/** Turns the events of a build, by BuildKit or the classic builder, into its log. */
export class BuildProgress {
  readonly #print: (text: string | Buffer) => void;
  /** By digest, the names of the steps that have started. */
  readonly #steps = new Map<string, string>();
  /** The step whose heading the log is under. */
  #current: string | undefined;
  #failed: string | undefined;
  #isAtLineStart = true;

  constructor(print: (text: string | Buffer) => void) {
    this.#print = print;
  }

  /** Throws if the event says that the build has failed, naming the step. */
  read(event: unknown): void {
    const text = textAt(event, "stream");
    // The engine's own name for the image is of no use to anyone.
    if (text !== undefined && !text.startsWith("Successfully tagged ")) {
      this.#failed = /^Step (\d+\/\d+) : (.*)/.exec(text)?.slice(1).join(" ") ?? this.#failed;
      this.#write(Buffer.from(text));
    }
    if (textAt(event, "id") === "moby.buildkit.trace") {
      this.#readStatus(new Message(Buffer.from(textAt(event, "aux") ?? "", "base64")));
    }
    const failure = textAt(event, "errorDetail", "message") ?? textAt(event, "error");
    if (failure === undefined) return;
    this.#endLine();
    throw new Error(
      this.#failed === undefined
        ? `the build failed: ${failure}`
        : `step ${this.#failed} failed: ${failure}`,
    );
  }

  #readStatus(status: Message): void {
    for (const vertex of status.messages(Status.vertexes)) {
      const [digest, name] = [vertex.text(Vertex.digest), vertex.text(Vertex.name)];
      // Steps that ran beside the one that failed end with an error too.
      if (vertex.has(Vertex.error) && !/context canceled/.test(vertex.text(Vertex.error))) {
        this.#failed ??= name;
      }
      if (!vertex.has(Vertex.started) || this.#steps.has(digest)) continue;
      this.#steps.set(digest, name);
      if (/^\[(?!internal\])/.test(name)) {
        this.#heading(digest, vertex.has(Vertex.cached) ? `${name} (cached)` : name);
      }
    }
    for (const log of status.messages(Status.logs)) {
      const digest = log.text(VertexLog.vertex);
      if (digest !== this.#current) this.#heading(digest, this.#steps.get(digest) ?? "");
      this.#write(log.bytes(VertexLog.data));
    }
  }

  #heading(digest: string, text: string): void {
    this.#current = digest;
    this.#endLine();
    this.#write(Buffer.from(`${text}\n`));
  }

  #endLine(): void {
    if (!this.#isAtLineStart) this.#write(Buffer.from("\n"));
  }

  #write(data: Buffer): void {
    if (data.length > 0) this.#isAtLineStart = data.at(-1) === 0x0a;
    this.#print(data);
  }
}
