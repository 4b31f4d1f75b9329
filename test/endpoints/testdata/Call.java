import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;

/** Sends a GET and a POST with HttpClient's defaults, which offer an upgrade to h2c. */
public class Call {
    public static void main(String[] args) throws Exception {
        HttpClient client = HttpClient.newHttpClient();
        URI target = URI.create(args[0]);
        for (HttpRequest request : new HttpRequest[] {
            HttpRequest.newBuilder(target).build(),
            HttpRequest.newBuilder(target).POST(HttpRequest.BodyPublishers.ofString("refund")).build(),
        }) {
            System.out.print(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
        }
    }
}
