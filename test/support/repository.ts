import { join } from "node:path";

/** A git repository on some host, with a working tree in which a test commits. */
export class Repository {
  readonly folder: string;
  readonly #host;
  readonly #name: string;

  static async create(host, name, files) {
    const repository = new Repository(host, name);
    await host.run("git", "init", "--quiet", "--initial-branch=main", repository.folder);
    await repository.commit(files);
    return repository;
  }

  private constructor(host, name) {
    this.folder = join(host.folder, name);
    this.#host = host;
    this.#name = name;
  }

  git(...args) {
    const author = ["-c", "user.name=test", "-c", "user.email=test@example.com"];
    return this.#host.run("git", "-C", this.folder, ...author, ...args);
  }

  write(files) {
    for (const [name, text] of Object.entries(files)) this.#host.file(join(this.#name, name), text);
  }

  /** Returns the commit's id. */
  async commit(files = {}) {
    this.write(files);
    await this.git("add", "--all");
    await this.git("commit", "--quiet", "--allow-empty", "--message=change");
    return this.git("rev-parse", "HEAD");
  }
}
