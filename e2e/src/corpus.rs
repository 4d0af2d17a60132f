//! Files to store: the system's package documentation, and one large log.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use walkdir::WalkDir;

use crate::shell::Run;

const MAX_SMALL_BYTES: u64 = 256 << 10;

/// Text that a job passes on unchanged is under `text/`, and compressed and other binary files under `other/`.
pub struct Corpus(TempDir);

impl Corpus {
    pub fn new(small_files: usize, log_bytes: u64) -> Self {
        let corpus = Self(tempfile::Builder::new().prefix("ebb-corpus-").tempdir().unwrap());
        // Slim systems have little documentation, and make up the number with other shared files.
        let found = ["/usr/share/doc", "/usr/include", "/usr/share/perl"]
            .into_iter()
            .flat_map(|root| WalkDir::new(root).sort_by_file_name());
        let is_small =
            |file: &walkdir::DirEntry| file.metadata().is_ok_and(|it| it.is_file() && it.len() <= MAX_SMALL_BYTES);
        let files: Vec<_> = found.flatten().filter(is_small).take(small_files).collect();
        assert_eq!(files.len(), small_files, "this system has too few files to test with");
        for file in files {
            let bytes = fs::read(file.path()).unwrap();
            let kind = if str::from_utf8(&bytes).is_ok_and(|text| !text.contains(['\0', '\r', '\u{feff}'])) {
                "text"
            } else {
                "other"
            };
            let path = corpus.dir().join(kind).join(file.path().strip_prefix("/usr").unwrap());
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        fs::create_dir_all(corpus.dir().join("text")).unwrap();
        write_log(&mut File::create(corpus.dir().join("text/large.log")).unwrap(), log_bytes);
        corpus
    }

    pub fn dir(&self) -> &Path {
        self.0.path()
    }

    pub fn files(&self) -> Vec<PathBuf> {
        let files = WalkDir::new(self.dir()).into_iter().flatten().filter(|file| file.file_type().is_file());
        files.map(|file| file.into_path()).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.files().iter().map(|file| file.metadata().unwrap().len()).sum()
    }

    /// What the system's own grep finds in the text.
    pub fn grep(&self, arguments: &[&str]) -> String {
        Command::new("grep").env("LC_ALL", "C").arg("-rh").args(arguments).arg(self.dir().join("text")).ok()
    }

    /// Requires that `download` fills an empty folder with exactly these files.
    pub fn verify(&self, download: impl FnOnce(&Path)) {
        let copy = tempfile::Builder::new().prefix("ebb-copy-").tempdir().unwrap();
        download(copy.path());
        let differences = Command::new("diff").arg("-rq").args([self.dir(), copy.path()]).finish(b"");
        assert!(differences.status.success(), "{}", String::from_utf8_lossy(&differences.stdout));
    }
}

/// Exactly `bytes` of text with no line feed at its end. Each ERROR line is different, and so is each block.
pub fn write_log(file: &mut impl Write, bytes: u64) {
    let mut random = StdRng::seed_from_u64(bytes);
    let lines: Vec<_> = (0..4000)
        .map(|_| format!("INFO {:x} {}\n", random.random::<u64>(), "served ".repeat(random.random_range(0..30))))
        .collect();
    let filler: Vec<_> = lines.windows(100).step_by(13).map(<[_]>::concat).collect();
    let mut left = bytes as usize;
    while left > 0 {
        let piece = format!("ERROR with {left} bytes to go\n{}", filler[random.random_range(0..filler.len())]);
        let piece = &piece.as_bytes()[..piece.len().min(left)];
        left -= piece.len();
        file.write_all(&piece[..piece.len() - usize::from(left == 0)]).unwrap();
    }
    file.write_all(b".").unwrap();
}

/// The lines with `ERROR` in the files `0` to `count - 1` of `dir`, as one `cat | grep` for each core finds them.
pub fn cat_and_grep(dir: &Path, count: usize) -> String {
    let cores = std::thread::available_parallelism().unwrap().get().min(count);
    let pipe = |core| format!("cat $(seq {core} {cores} {}) | grep ERROR >out{core} &", count - 1);
    let script = format!("{} wait; cat out*", String::from_iter((0..cores).map(pipe)));
    Command::new("sh").env("LC_ALL", "C").args(["-c", &script]).current_dir(dir).ok()
}
