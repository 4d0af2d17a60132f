import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStream;
import java.io.InputStreamReader;
import java.io.OutputStream;
import java.io.UncheckedIOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.Arrays;
import java.util.concurrent.ForkJoinPool;
import java.util.stream.IntStream;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.hdfs.DistributedFileSystem;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.NullWritable;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.mapreduce.Job;
import org.apache.hadoop.mapreduce.Mapper;
import org.apache.hadoop.mapreduce.lib.input.FileInputFormat;
import org.apache.hadoop.mapreduce.lib.output.FileOutputFormat;

/** The benchmark's HDFS client. It answers each command on stdin with one line, and ends if one fails. */
public final class Hdfs {
  private final Configuration settings = new Configuration();
  private final DistributedFileSystem files = (DistributedFileSystem) FileSystem.get(settings);
  private final byte[] bytes = Files.readAllBytes(Paths.get("random"));
  private final ForkJoinPool threads = new ForkJoinPool(2);

  private Hdfs() throws IOException {}

  private interface Transfer {
    void run(int number) throws IOException;
  }

  /** Keeps the lines that hold the word. */
  public static final class Grep extends Mapper<LongWritable, Text, Text, NullWritable> {
    @Override
    protected void map(LongWritable offset, Text line, Context context) throws IOException, InterruptedException {
      if (line.find("ERROR") >= 0) {
        context.write(line, NullWritable.get());
      }
    }
  }

  private void twoAtOnce(int count, Transfer transfer) {
    threads.submit(() -> IntStream.range(0, count).parallel().forEach(number -> {
      try {
        transfer.run(number);
      } catch (IOException error) {
        throw new UncheckedIOException(error);
      }
    })).join();
  }

  private void put(String path, int offset, int length) throws IOException {
    try (OutputStream output = files.create(new Path(path))) {
      output.write(bytes, offset, length);
    }
  }

  private void get(int number, int length) throws IOException {
    byte[] buffer = new byte[256 << 10];
    int at = number;
    try (InputStream input = files.open(new Path("/large/" + number), buffer.length)) {
      for (int read = input.read(buffer); read >= 0; at += read, read = input.read(buffer)) {
        require(Arrays.equals(buffer, 0, read, bytes, at, at + read));
      }
    }
    require(at == number + length);
  }

  private void grep(int round, int tasks) throws Exception {
    Job job = Job.getInstance(settings);
    job.getConfiguration().setInt("mapreduce.local.map.tasks.maximum", tasks);
    job.getConfiguration().setInt("mapreduce.client.completion.pollinterval", 50);
    job.setMapperClass(Grep.class);
    job.setNumReduceTasks(0);
    FileInputFormat.addInputPath(job, new Path("/text"));
    FileOutputFormat.setOutputPath(job, new Path("/found/" + round));
    require(job.waitForCompletion(false));
  }

  private void fetch(int round) throws IOException {
    try (OutputStream found = Files.newOutputStream(Paths.get("found"))) {
      for (FileStatus part : files.listStatus(new Path("/found/" + round))) {
        try (InputStream input = files.open(part.getPath())) {
          input.transferTo(found);
        }
      }
    }
  }

  private static void require(boolean holds) throws IOException {
    if (!holds) {
      throw new IOException("the result is wrong");
    }
  }

  /** A put or a get takes the first number, the end of the numbers, each file's length, and how often. */
  private String run(String command, int[] numbers) throws Exception {
    switch (command) {
      case "nodes" -> {
        return String.valueOf(files.getDataNodeStats().length);
      }
      case "put" -> twoAtOnce(numbers[1] - numbers[0],
          turn -> put("/large/" + (numbers[0] + turn), numbers[0] + turn, numbers[2]));
      case "get" -> twoAtOnce((numbers[1] - numbers[0]) * numbers[3],
          turn -> get(numbers[0] + turn / numbers[3], numbers[2]));
      case "load" -> twoAtOnce(numbers[0], number -> put("/text/" + number, 0, bytes.length));
      case "grep" -> grep(numbers[0], numbers[1]);
      case "fetch" -> fetch(numbers[0]);
      default -> throw new IllegalArgumentException(command);
    }
    return "done";
  }

  /** Serves until stdin ends. */
  public static void main(String[] arguments) {
    try (BufferedReader input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8))) {
      Hdfs hdfs = new Hdfs();
      for (String line = input.readLine(); line != null; line = input.readLine()) {
        String[] words = line.split(" ");
        System.out.println(hdfs.run(words[0], Arrays.stream(words).skip(1).mapToInt(Integer::parseInt).toArray()));
      }
    } catch (Exception error) {
      error.printStackTrace();
      System.exit(1);
    }
  }
}
